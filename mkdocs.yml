site_name: adprun
site_description: Dynamic programming, with the distance from optimal measured
site_dir: outputs/site
strict: true
use_directory_urls: false # so that the pages also open straight from disk
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # nothing is fetched from elsewhere
  features: [navigation.sections, toc.integrate, content.code.copy] # no right column, so code fits
extra_css: [site.css]
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__"

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - examples.md
      - glossary.md
  - Your problem:
      - stating.md
      - own-models.md
      - real-prices.md
      - fleets.md
      - limits.md
      - own-tables.md
      - policies.md
      - environments.md
  - Methods:
      - algorithms.md
      - own-algorithms.md
      - methods/exact.md
      - methods/rollouts.md
      - methods/values.md
      - bounds.md
      - methods/temporal-differences.md
      - methods/linear-programs.md
      - methods/gradients.md
      - methods/weights.md
      - methods/slopes.md
  - Reference:
      - settings.md
      - sweeps.md
      - run-folder.md
      - python.md
      - architecture.md
  - Results:
      - testbeds.md
      - performance.md
      - papers.md
      - leaderboard.md
