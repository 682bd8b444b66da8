site_name: napari-surelet
site_description: Blind deconvolution of microscope and telescope images

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Start:
      - Getting started: index.md
      - Tutorial: tutorial.md
  - Guides:
      - For microscopists: microscopy.md
      - For astronomers: astronomy.md
      - Checking a result: evidence.md
      - Measuring a restored image: measuring.md
      - Choosing a method: choosing.md
      - Point spread functions: psfs.md
      - A PSF that varies: varying.md
      - Noise and bad pixels: noise.md
      - Recipes: recipes.md
      - Large images: large-images.md
  - Reference:
      - Options: options.md
      - In napari: napari.md
      - Command line: command-line.md
      - File formats: formats.md
      - API: api.md
      - Benchmarks: benchmarks.md
  - For maintainers:
      - Development: development.md
      - Method: method.md
      - Stacks: stacks.md
      - Haze, time and alignment: series.md
      - Combining frames: combining.md
      - Estimation: estimation.md
      - The PSF models: psf-models.md
      - The trained networks: training.md
      - Stored formats: stored.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            unwrap_annotated: true
