site_name: napari-surelet
site_description: Blind deconvolution of microscope and telescope images

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Getting started: index.md
  - Guides:
      - Tutorial: tutorial.md
      - For microscopists: microscopy.md
      - For astronomers: astronomy.md
      - Measuring a restored image: measuring.md
      - Restore, segment, measure: workflow.md
      - Choosing a method: choosing.md
  - Reference:
      - Options: options.md
      - In napari: napari.md
      - Command line: command-line.md
      - File formats: formats.md
      - Point spread functions: psfs.md
      - A PSF that varies: varying.md
      - Noise and bad pixels: noise.md
      - Recipes: recipes.md
      - Evidence: evidence.md
      - Large images: large-images.md
      - API: api.md
  - How it works:
      - Method: method.md
      - Stacks: stacks.md
      - The trained networks: training.md
      - PSF estimation: psf-estimation.md
      - Benchmarks: benchmarks.md
      - Development: development.md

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
