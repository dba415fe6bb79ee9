# `make docs` builds site/. It downloads nothing, and neither do the pages that it writes.
site_name: jaxtex
site_description: Texture and motion in scientific images, with honest error bars
strict: true
use_directory_urls: false
exclude_docs: |
  /pictures/
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            extensions: [docs/doctests.py]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - guides/choosing.md
      - guides/multifractal.md
      - guides/roughness.md
      - guides/restoration.md
      - guides/carma.md
      - guides/carma-applications.md
      - guides/flow.md
      - guides/flow-runs.md
      - guides/regions.md
      - guides/sampling.md
      - guides/large-jobs.md
  - Walk-throughs:
      - walk-throughs/terrain.md
      - walk-throughs/tissue.md
      - walk-throughs/groups.md
      - walk-throughs/piv.md
  - Methods:
      - methods/multifractal.md
      - methods/fbm.md
      - methods/restoration.md
      - methods/carma.md
      - methods/flow.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/multifractal.md
      - benchmarks/fbm.md
      - benchmarks/restoration.md
      - benchmarks/carma.md
      - benchmarks/carma-applications.md
      - benchmarks/flow.md
      - benchmarks/flow-runs.md
      - benchmarks/studies.md
      - benchmarks/sampling.md
  - Reference:
      - reference.md
      - command-line.md
      - inputs-and-results.md
      - files.md
      - saving.md
      - glossary.md
      - Python API:
          - api/jaxtex.md
          - api/multifractal.md
          - api/fbm.md
          - api/carma.md
          - api/flow.md
      - development.md
