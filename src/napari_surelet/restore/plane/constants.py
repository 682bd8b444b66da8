"""The constants that the networks were trained with. Stored weights hold only for these."""

# The unit of length is the PSF's FWHM, within the range of pixels that the network can use.
LEAST_SCALE, MOST_SCALE = 2.0, 8.0

# The strengths of the three Wiener filters.
STRENGTHS = (1e-1, 6e-3, 3e-4)
# In the unit of length: the FWHM of the two smoothings.
SMOOTHINGS = (0.6, 1.6)

# The elements are the Wiener filters of the residual, and how the smoothings, the background and
# the paper's result differ from the estimate. Each gives two features, and two guides follow.
ELEMENTS = 7
FEATURES = 2 * ELEMENTS + 2
# An element is measured against the noise times its gain: twice a filter's own, or this.
PLAIN_GAIN = 0.5
# The weights of the elements, then an offset, and the lift and the drop of the floor.
OUTPUTS = ELEMENTS + 3
# The spacing of the taps in the U-Net's widest layer.
DILATION = 2

# The context is the PSF's two widths, the three gains, the noise's colour, and a flag for lines.
CONTEXT = 7
# The widths are kept within the first range, and all are taken relative to these usual values.
WIDTHS, USUAL_WIDTH, USUAL_LOG_GAINS = (1.0, 12.0), 3.5, (-0.5, 0.5, 1.5)
