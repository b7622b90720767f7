site_name: tightlink
site_description: Peer selection with bandwidth probing built in
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: |
  /site_hooks.py
  __pycache__/
hooks: [docs/site_hooks.py]
watch: [README.md, CONTRIBUTING.md]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [griffe_sphinx]  # reads the `#:` comments on fields
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            preload_modules: [_tightlink, probing, selection]  # for the names that a package passes on
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start here: index.md
  - In your download client:
      - selector.md
      - download.md
  - In your P2P client:
      - p2p.md
  - On your hosts:
      - hosts.md
      - map.md
      - overlay.md
      - operating.md
  - Reference:
      - commands.md
      - api.md
      - topology.md
      - embedding.md
      - testbed.md
      - simulator.md
      - systems.md
      - security.md
      - protocol.md
      - protocol-overlay.md
      - releases.md
      - glossary.md
  - How it works:
      - methods/core.md
      - methods/available-bandwidth.md
      - methods/throughput.md
      - methods/sharing.md
      - methods/segments.md
      - methods/selection.md
      - methods/distribution.md
      - methods/papers.md
  - Benchmarks:
      - benchmarks/README.md
      - benchmarks/selector.md
      - benchmarks/mirrors.md
      - benchmarks/internet.md
      - benchmarks/distribution.md
      - benchmarks/bandwidth.md
      - benchmarks/sharing.md
      - benchmarks/map.md
      - benchmarks/choices.md
      - benchmarks/peers.md
      - benchmarks/papers.md
  - Contributing:
      - CONTRIBUTING.md
      - architecture.md
