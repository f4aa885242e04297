site_name: jaxspec
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Tutorials:
      - tutorials/method.md
      - tutorials/sampling.md
      - tutorials/cmb.md
      - tutorials/healpix.md
      - tutorials/bmodes.md
      - tutorials/components.md
      - tutorials/elevation.md
      - tutorials/gaps.md
  - sphere.md
  - conventions.md
  - mathematics.md
  - gradients.md
  - files.md
  - migrating.md
  - performance.md
  - paper.md
  - api.md
  - architecture.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
