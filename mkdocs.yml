site_name: tsfast
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/pages.py]
extra_css: [tables.css]

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/pages.py:SharedDescriptions]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_", "!^(forward|extra_repr)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - index.md
  - Your own models: [swapping.md, frameworks.md, steps.md]
  - Our ops and models: [ops.md, models.md, gpu.md]
  - From a file: [cli.md, files.md]
  - Measurements: [performance.md, accuracy.md]
  - API reference:
      - api/tsfast.md
      - api/tsfast.ops.md
      - api/tsfast.nn.md
      - api/tsfast.models.md
      - api/tsfast.interop.md
      - api/tsfast.training.md
      - api/tsfast.data.md
  - Development: [contributing.md, architecture.md]
