site_name: torchpc
site_description: Predictive-coding and winner-take-all dynamics for PyTorch
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            show_source: false
            show_root_toc_entry: false
            merge_init_into_class: true
            members_order: alphabetical
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false

nav:
  - Getting started: index.md
  - Commands: commands.md
  - Your own data: your-data.md
  - Devices: devices.md
  - Deep networks:
      - PCNetwork: pc-network.md
      - PCGraph: pc-graph.md
      - Choosing a method: choosing-a-method.md
      - Predictive-coding layers: predictive-coding-layers.md
      - Feedback for a trained network: add-feedback.md
  - Models:
      - Winner-take-all: wta.md
      - SAIM: saim.md
      - Fitting behavior: fitting-behavior.md
      - Neural fields: fields.md
      - Generalized filtering: filtering.md
      - Birdsong: birdsong.md
      - Posner attention: posner.md
      - Evoked responses: evoked.md
  - Going further:
      - Writing a new model: writing-a-model.md
      - Coming from SPM: coming-from-spm.md
      - Coming from pcx or Predify: coming-from-pcx-or-predify.md
      - Benchmarks: benchmarks.md
      - Troubleshooting: troubleshooting.md
      - Architecture: architecture.md
  - API:
      - nn: api/nn.md
      - models: api/models.md
      - filtering: api/filtering.md
      - dynamics: api/dynamics.md
      - data: api/data.md
      - analysis: api/analysis.md
      - training: api/training.md
      - behavior: api/behavior.md
