name: napari-surelet
display_name: SURE-LET deconvolution
categories: [Image Processing]
contributions:
  commands:
    - id: napari-surelet.deconvolve
      title: Deconvolve
      python_name: napari_surelet.plugin.widgets:DeconvolveWidget
    - id: napari-surelet.estimate_psf
      title: Estimate PSF
      python_name: napari_surelet.plugin.widgets:EstimatePSFWidget
    - id: napari-surelet.combine
      title: Combine
      python_name: napari_surelet.plugin.widgets:CombineWidget
    - id: napari-surelet.filaments
      title: Open simulated filaments
      python_name: napari_surelet.plugin.sample_data:filaments
    - id: napari-surelet.widefield_stack
      title: Open a simulated widefield stack
      python_name: napari_surelet.plugin.sample_data:widefield_stack
    - id: napari-surelet.hazy_plane
      title: Open a simulated widefield plane with haze
      python_name: napari_surelet.plugin.sample_data:hazy_plane
    - id: napari-surelet.time_lapse
      title: Open a simulated time lapse
      python_name: napari_surelet.plugin.sample_data:time_lapse
    - id: napari-surelet.two_colour_beads
      title: Open simulated beads in two channels
      python_name: napari_surelet.plugin.sample_data:two_colour_beads
    - id: napari-surelet.star_field
      title: Open a simulated star field
      python_name: napari_surelet.plugin.sample_data:star_field
    - id: napari-surelet.nebula
      title: Open a simulated nebula
      python_name: napari_surelet.plugin.sample_data:nebula
    - id: napari-surelet.night
      title: Open the simulated frames of a night
      python_name: napari_surelet.plugin.sample_data:night
    - id: napari-surelet.deep_field
      title: Open the Hubble deep field
      python_name: napari_surelet.plugin.sample_data:deep_field
    - id: napari-surelet.tissue
      title: Open a stained tissue section
      python_name: napari_surelet.plugin.sample_data:tissue
    - id: napari-surelet.read
      title: Open an image with its calibration
      python_name: napari_surelet.plugin.reader:get_reader
    - id: napari-surelet.write
      title: Save images with their calibration
      python_name: napari_surelet.plugin.writer:write
  readers:
    - command: napari-surelet.read
      filename_patterns:
        - "*.fits"
        - "*.fit"
        - "*.fts"
        - "*.fits.gz"
        - "*.fit.gz"
        - "*.fts.gz"
        - "*.fits.bz2"
        - "*.fz"
        - "*.xisf"
        - "*.tif"
        - "*.tiff"
        - "*.btf"
        - "*.lsm"
        - "*.stk"
        - "*.zarr"
        - "*.nd2"
        - "*.czi"
        - "*.lif"
      accepts_directories: true
  # For a suffix that both have, napari takes the writer that names fewer types of layer: its own.
  writers:
    - command: napari-surelet.write
      display_name: FITS with its WCS
      layer_types: ["image+", "labels*"]
      filename_extensions: [".fits", ".fit", ".fts", ".fits.gz"]
    - command: napari-surelet.write
      display_name: XISF for PixInsight
      layer_types: ["image+", "labels*"]
      filename_extensions: [".xisf"]
    - command: napari-surelet.write
      display_name: Calibrated TIFF
      layer_types: ["image+", "labels*"]
      filename_extensions: [".ome.tif", ".ome.tiff", ".tif", ".tiff"]
  widgets:
    - command: napari-surelet.deconvolve
      display_name: Deconvolve
    - command: napari-surelet.estimate_psf
      display_name: Estimate PSF
    - command: napari-surelet.combine
      display_name: Combine
  menus:
    napari/layers/filter:
      - command: napari-surelet.deconvolve
    napari/layers/measure:
      - command: napari-surelet.estimate_psf
  sample_data:
    - command: napari-surelet.filaments
      key: filaments
      display_name: Filaments (simulated microscope)
    - command: napari-surelet.widefield_stack
      key: widefield_stack
      display_name: Cell (simulated widefield stack)
    - command: napari-surelet.hazy_plane
      key: hazy_plane
      display_name: Hazy plane (simulated widefield)
    - command: napari-surelet.time_lapse
      key: time_lapse
      display_name: Dim time lapse (simulated microscope)
    - command: napari-surelet.two_colour_beads
      key: two_colour_beads
      display_name: Beads in two channels (simulated microscope)
    - command: napari-surelet.star_field
      key: star_field
      display_name: Star field (simulated telescope)
    - command: napari-surelet.nebula
      key: nebula
      display_name: Nebula (simulated telescope)
    - command: napari-surelet.night
      key: night
      display_name: A night's frames (simulated telescope)
    - command: napari-surelet.tissue
      key: tissue
      display_name: Stained tissue (real microscope)
    - command: napari-surelet.deep_field
      key: deep_field
      display_name: Hubble deep field (real telescope)
