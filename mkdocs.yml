# For Zensical, which succeeds Material for MkDocs and reads the same file. See `make docs`.
site_name: creditsim
# Plain files, so that the site also opens from a folder with no server.
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [engine, tasks]
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            filters: public

nav:
  - index.md
  - Start here: [install.md, walkthrough.md, reading-results.md, glossary.md]
  - The methods:
      - pd-models.md
      - validation.md
      - calibration.md
      - capital.md
      - panels.md
      - back-test.md
      - joint-defaults.md
      - recovery.md
      - simulation.md
      - classifiers.md
      - statistics.md
  - Running it: [data.md, results.md, overnight.md, clusters.md, gpus.md, upgrading.md]
  - Reference:
      [spec.md, commands.md, api.md, performance.md, reproduction.md, extending.md, architecture.md]
