site_name: jaxcos
site_description: A differentiable option pricer and calibrator in JAX

theme:
  name: material
  font: false  # The pages then load nothing from other sites.
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Guide:
      - pricing.md
      - contracts.md
      - markets.md
      - simulation.md
      - models.md
      - methods.md
      - quotes.md
      - calibration.md
      - command-line.md
      - performance.md
      - accelerators.md
  - reference.md
  - Development:
      - architecture.md
      - contributing.md

# `mkdocs build --strict` fails on each of these.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # Anchors keep their Greek letters, as they do on GitHub.
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode

watch: [jaxcos]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
