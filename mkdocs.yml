site_name: admbpy
site_dir: build/manual
use_directory_urls: false  # The built pages then open from disk, with no server.
exclude_docs: "*.py"

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the network.
  navigation_depth: 3

validation:
  links:
    not_found: info  # Some pages point to files of the repository. tests/test_docs.py checks every link.

markdown_extensions:
  - toc
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/reference/docstrings.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "!^kind$"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Learning:
      - tutorial.md
      - porting.md
      - writing-a-model.md
      - debugging.md
      - troubleshooting.md
  - Models:
      - distributions.md
      - equations.md
      - random-effects.md
      - spatial.md
  - After a fit:
      - uncertainty.md
      - diagnostics.md
      - sweeps.md
      - mcmc.md
      - comparing.md
      - advice.md
      - pictures.md
  - Stock models:
      - models/index.md
      - models/replacement-yield.md
      - models/surplus-production.md
      - models/aspm.md
      - models/catch-at-age.md
      - models/state-space-age.md
      - models/separable.md
      - models/stock-recruit.md
      - models/age-length-key.md
      - models/calibration.md
      - models/seabirds.md
      - published.md
  - Running:
      - command-line.md
      - tables.md
      - admb.md
      - tpl.md
      - engines.md
      - speed.md
      - formats.md
  - Reference:
      - reference.md
      - reference/models.md
      - reference/distributions.md
      - reference/functions.md
      - reference/fit.md
      - reference/results.md
      - reference/sweeps.md
      - reference/files.md
      - reference/plots.md
      - reference/fisheries.md
  - architecture.md
