site_name: jabid-unfold
strict: true
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - site_maths  # in scripts/
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: true
            separate_signature: true
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - The problem: index.md
  - Tutorials:
      - first-steps.md
      - tutorial.md
  - How-to guides:
      - Detect with auto: auto.md
      - own-data.md
      - receivers.md
      - prach.md
      - paper.md
      - evaluation.md
      - own-link.md
      - training.md
      - own-detector.md
      - speed.md
      - cluster.md
  - Explanation:
      - results.md
      - equations.md
      - unfolding.md
      - How auto works: structured.md
      - front-end.md
      - prach-network.md
      - metrics.md
      - developing.md
  - Reference:
      - algorithms.md
      - channels.md
      - files.md
      - limits.md
      - api.md
      - Signatures: reference.md
      - bibliography.md
