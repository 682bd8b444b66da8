"""The figures. Each draws quickly at any size, in the colours of matplotlib's current style."""

import math
import textwrap
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colors, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from napari_surelet.evidence.criterion import BlurSureCurve
from napari_surelet.evidence.examination import Evidence
from napari_surelet.evidence.field import LINE_STYLES, draw_map
from napari_surelet.metadata.units import sizes_text
from napari_surelet.numerics.arrays import central

# In inches.
SIZE = (4.6, 3.6)
# The PSF is shown out to this many FWHMs, and by this power of its value so that its wings show.
REACH, GAMMA = 2.5, 0.5
# The power axis ends at this share of the image's lowest power. A restoration falls far lower.
LOWEST_SHOWN = 0.02
# The darkest and the brightest percentile of a picture.
CONTRAST = (0.5, 99.8)
Draw: TypeAlias = Callable[[Evidence, Figure], None]


def draw_criterion(evidence: Evidence, figure: Figure) -> None:
    """Blur-SURE against the PSF's width, or a map for two widths."""
    if (criterion := evidence._criterion) is None:
        return _say(figure, "Too little stands out from the noise to judge a width by.")
    axes = _cleared(figure).add_subplot()
    if not criterion.firm:
        axes.set_title("The minimum is uncertain", fontsize="small")
    if evidence._departure:
        figure.supxlabel(textwrap.fill(evidence._departure, 52), fontsize="small")
    draw = _curve if len(criterion.names) == 1 else _contours
    draw(axes, criterion)
    return _legend(figure)


def draw_psf(evidence: Evidence, figure: Figure) -> None:
    """The PSF's central planes, and its profile along each axis."""
    space, fwhm = evidence.space, evidence.psf.fwhm
    kernel = central(evidence._kernel, [math.ceil(REACH * max(it, *fwhm[-2:])) for it in fwhm])
    kernel, reach = kernel / kernel.max(), [size // 2 for size in kernel.shape]

    def section(*kept: int) -> Any:
        """The kernel along some axes, through its centre."""
        return kernel[tuple(slice(None) if k in kept else at for k, at in enumerate(reach))]

    planes = {1: [], 2: [(0, 1)], 3: [(1, 2), (0, 2)]}[kernel.ndim]
    rows = [[space[a] for a, _ in planes], ["profiles"] * len(planes)] if planes else [["profiles"]]
    panels = _cleared(figure).subplot_mosaic(rows)  # type: ignore[arg-type]
    for down, across in planes:
        axes, height, width = panels[space[down]], reach[down] + 0.5, reach[across] + 0.5
        axes.imshow(
            section(down, across),
            cmap="magma",
            norm=colors.PowerNorm(GAMMA, 0, 1, clip=True),
            extent=(-width, width, height, -height),
            interpolation="nearest",
        )
        axes.set(xlabel=f"{space[across]} (px)", ylabel=f"{space[down]} (px)")
        axes.locator_params(integer=True, nbins=3, symmetric=True)
        axes.grid(False)
    axes = panels["profiles"]
    for axis, style in zip(reversed(range(kernel.ndim)), LINE_STYLES, strict=False):
        offsets = np.arange(-reach[axis], reach[axis] + 1)
        label = f"{space[axis]}: {fwhm[axis]:.3g} px"
        axes.plot(offsets, section(axis), linestyle=style, marker=".", label=label)
    axes.axhline(0.5, color=rcParams["text.color"], linewidth=0.5, alpha=0.5)
    axes.set(xlabel="Distance (px)", ylabel="Relative", yticks=[0, 0.5, 1])
    axes.locator_params(axis="x", integer=True, nbins=7)
    _legend(figure, columns=3)


def draw_field(evidence: Evidence, figure: Figure) -> None:
    """The width and the ellipticity of a varying PSF over the field, and its widths with depth."""
    if evidence._field is None:
        return _say(figure, "One PSF serves the whole field.")
    return draw_map(evidence._field, evidence.space, _cleared(figure))


def draw_spectrum(evidence: Evidence, figure: Figure) -> None:
    """The radial power spectrum before and after, with the fitted model and the noise floor."""
    if (radial := evidence._radial) is None:
        return _say(figure, "The image is flat.")
    axes, frequencies = _cleared(figure).add_subplot(), radial.frequencies
    axes.loglog(frequencies, radial.before, ".", color="C0", label="Before")
    if radial.after is not None:
        axes.plot(frequencies, radial.after, color="C1", label="After")
    if radial.model is not None and radial.floor is not None:
        ink = rcParams["text.color"]
        axes.plot(frequencies, radial.model, color=ink, linewidth=1, label="Fitted model")
        axes.plot(frequencies, radial.floor, ":", color=ink, linewidth=1, label="Noise floor")
    highest = np.nanmax([it for it in (radial.before, radial.after) if it is not None])
    axes.set_ylim(LOWEST_SHOWN * radial.before.min(), 3 * highest)
    axes.set(xlabel="Frequency (cycles/px)", ylabel="Power")
    _plain_ticks(axes.xaxis)
    return _legend(figure)


def draw_noise(evidence: Evidence, figure: Figure) -> None:
    """The variance of the finest detail against level, with the noise model."""
    transfer, noise = evidence._transfer, evidence.noise
    if not transfer.variances.any():
        return _say(figure, "The image is too flat or too small to show any noise.")
    axes, levels = _cleared(figure).add_subplot(), transfer.levels
    errors = transfer.variances * np.sqrt(2 / transfer.counts)
    axes.errorbar(levels, transfer.variances, errors, fmt=".", color="C0", label="Measured")
    margin = 0 if len(levels) > 1 else np.sqrt(transfer.variances[0])
    line = np.linspace(levels.min() - margin, levels.max() + margin)
    name = "Mean of the variance map" if evidence._mapped else "Model"
    gain = f", gain {noise.gain:.3g}" if noise.gain else ""
    label = f"{name}: σ {noise.sigma:.3g}{gain}"
    axes.plot(line, noise.variance(line), color=rcParams["text.color"], linewidth=1, label=label)
    axes.set(xlabel="Level", ylabel="Variance", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-3, 5), useMathText=True)
    return _legend(figure)


def draw_pictures(evidence: Evidence, figure: Figure) -> None:
    """The sample's strongest part before and after, at the same contrast. Of a stack, one plane.

    Without its haze a result is far darker, so then each has its own contrast.
    """
    made = [pixels for pixels in (evidence._before, evidence._after) if pixels is not None]
    pictures, titles = np.ma.masked_invalid(made), ("Before", "After")[: len(made)]
    if len(evidence.space) == 1:
        axes = _cleared(figure).add_subplot(xlabel=f"{evidence.space} (px)", ylabel="Level")
        axes.plot(pictures.T, linewidth=1, label=titles)
        return _legend(figure)
    if len(evidence.space) == 3:
        pictures = pictures[:, pictures[-1].std(axis=(1, 2)).argmax()]
    (panels,) = _cleared(figure).subplots(ncols=len(made), squeeze=False)
    for axes, title, picture in zip(panels, titles, pictures, strict=True):
        known = (picture if evidence._dehazed else pictures[-1]).compressed()
        low, high = np.percentile(known, CONTRAST) if known.size else (0, 1)
        axes.imshow(picture, cmap="gray", vmin=low, vmax=high)
        axes.set_title(title)
        axes.set_axis_off()
    return None


PLOTS: Mapping[str, Draw] = MappingProxyType(
    {
        "Blur-SURE": draw_criterion,
        "PSF": draw_psf,
        "Spectrum": draw_spectrum,
        "Noise": draw_noise,
        "Field": draw_field,
    }
)
"""For each short title, a function that clears a figure and draws an `Evidence` on it."""


def figures(evidence: Evidence) -> dict[str, Figure]:
    """A new matplotlib figure for each of `PLOTS`, by its title.

    References
    ----------
    Xue and Blu (2015), doi:10.1109/TIP.2014.2380174

    Examples
    --------
    >>> from napari_surelet import deconvolve, evidence, samples
    >>> image = samples.filaments().observed
    >>> evidence.figures(evidence.examine(image, deconvolve(image)))["PSF"].savefig("psf.pdf")
    """
    drawn = {title: Figure(figsize=SIZE) for title in PLOTS}
    for title, figure in drawn.items():
        PLOTS[title](evidence, figure)
    return drawn


def _curve(axes: Axes, criterion: BlurSureCurve) -> None:
    (widths,), (best,), (chosen,) = criterion.widths, criterion.best, criterion.chosen
    axes.semilogx(widths, criterion.values, color="C0")
    lowest = np.interp(best, widths, criterion.values)
    axes.plot(best, lowest, "o", color="C0", label=f"Minimum: {best:.3g} px")
    axes.axvline(chosen, color="C1", linestyle="--", label=f"PSF: {chosen:.3g} px")
    axes.set(xlabel="FWHM (px)", ylabel="Blur-SURE / noise variance")
    axes.ticklabel_format(axis="y", useOffset=False)
    _plain_ticks(axes.xaxis)


def _contours(axes: Axes, criterion: BlurSureCurve) -> None:
    excess = criterion.values - criterion.values.min()
    # The criterion is quadratic near its minimum, so these levels give evenly spaced contours.
    levels = np.linspace(0, np.sqrt(excess.max() or 1), 13) ** 2
    norm = colors.PowerNorm(0.5, 0, levels[-1])
    down, across = criterion.widths
    filled = axes.contourf(across, down, excess, levels, cmap="viridis", norm=norm)
    bar = axes.figure.colorbar(filled, ticks=levels[::3], format="%.2g")
    bar.set_label("Above minimum / noise variance", fontsize="small")
    marks = ("Minimum", criterion.best, "o", "white"), ("PSF", criterion.chosen, "X", "C1")
    for name, (y, x), marker, colour in marks:
        label = f"{name}: {sizes_text((y, x))} px"
        axes.plot(x, y, marker, color=colour, markeredgecolor="black", markersize=8, label=label)
    first, second = (f"FWHM in {' and '.join(name)} (px)" for name in criterion.names)
    axes.set(xscale="log", yscale="log", ylabel=first, xlabel=second)
    _plain_ticks(axes.xaxis)
    _plain_ticks(axes.yaxis)


def _plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with a few plain numbers."""
    low, high = axis.get_view_interval()
    if high < 6 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _cleared(figure: Figure) -> Figure:
    figure.clear()
    figure.set_layout_engine("constrained")
    return figure


def _legend(figure: Figure, columns: int = 2) -> None:
    figure.legend(
        loc="outside upper center",
        ncols=columns,
        fontsize="small",
        frameon=False,
        columnspacing=1,
        handlelength=1.5,
        handletextpad=0.4,
    )


def _say(figure: Figure, text: str) -> None:
    _cleared(figure).text(0.5, 0.5, textwrap.fill(text, 32), ha="center", va="center")
