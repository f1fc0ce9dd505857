site_name: torchsr
site_dir: build/manual
strict: true
use_directory_urls: false  # So that the pages also open from the disk.
hooks: [docs/site/layout.py]
watch: [README.md, examples, torchsr]

nav:
  - README.md
  - Start:
      - docs/tutorial.md
      - Examples: examples/README.md
      - docs/other-libraries.md
  - Models:
      - docs/models.md
      - docs/simulators.md
      - docs/states.md
      - Ready models: docs/ready-models.md
  - Filtering:
      - docs/choosing.md
      - docs/compiling.md
      - docs/resampling.md
      - docs/twisting.md
      - The paper's method: docs/paper.md
      - Checking, smoothing and forecasting: docs/smoothing.md
      - docs/tensorboard.md
  - Fitting:
      - docs/fitting.md
      - docs/learning.md
      - A neural model: docs/chorales.md
  - Pyro:
      - Step models: docs/pyro.md
      - Plain functions: docs/pyro-programs.md
      - docs/pyro-parameters.md
  - Look up:
      - docs/reference.md
      - docs/errors.md
      - docs/saving.md
      - docs/performance.md
  - For maintainers:
      - docs/internals.md
      - docs/architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would come from the network. Pygments colours the code instead.
  navigation_depth: 3
extra_css: [docs/site/style.css]

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/docstrings.py]
            docstring_style: null
            filters: ["!^_", "!^extra_repr$"]
            inherited_members: [quantile, covariance, expectation, detach, to, forecast, compile]
            members_order: source
            merge_init_into_class: true
            heading_level: 3
            separate_signature: true
            line_length: 88
            show_root_heading: true
            show_bases: false
            show_labels: false
            show_source: false
