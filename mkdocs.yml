site_name: jaxsketch
site_dir: build/manual
strict: true
use_directory_urls: false # So that the pages open from disk.
exclude_docs: "*.py*"
hooks: [docs/generate.py]
watch: [README.md, jaxsketch]

nav:
  - index.md
  - tutorial.md
  - Guides:
      - command.md
      - data.md
      - methods.md
      - choosing.md
      - sweeps.md
      - report.md
      - evaluate.md
      - service.md
      - production.md
      - extending.md
      - devices.md
  - Measurements: [arena.md, paper.md, performance.md]
  - Reference: [reference/index.md, formats.md, notebooks/index.md]

theme:
  name: readthedocs
  highlightjs: false # It would be fetched from a third party.

validation:
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - mkdocs-click
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            inherited_members: [settings, search_space, summarise, age, share, num_actions, skips_zeros]
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
