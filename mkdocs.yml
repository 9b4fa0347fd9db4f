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
  - Overview: index.md
  - Solve my problem:
      - Tutorial: tutorial.md
      - stating.md
      - own-models.md
      - follow-ups.md
      - rules.md
  - Kinds of problem:
      - own-tables.md
      - real-states.md
      - real-prices.md
      - fleets.md
      - limits.md
      - policies.md
      - examples.md
  - Compare my algorithm:
      - own-algorithms.md
      - sweeps.md
      - leaderboard.md
  - Check the papers:
      - check-a-paper.md
      - papers.md
  - Methods:
      - algorithms.md
      - methods/auto.md
      - methods/exact.md
      - methods/grids.md
      - methods/values.md
      - methods/rollouts.md
      - methods/worlds.md
      - methods/fleets.md
      - methods/simple-rules.md
      - bounds.md
      - methods/temporal-differences.md
      - methods/linear-programs.md
      - methods/gradients.md
      - methods/weights.md
      - methods/slopes.md
  - Reference:
      - glossary.md
      - settings.md
      - environments.md
      - reference/models.md
      - reference/tables.md
      - reference/scoring.md
      - reference/sampler.md
      - reference/sweeps.md
      - run-folder.md
      - reference/stored-policies.md
      - python.md
  - Evidence:
      - testbeds.md
      - performance.md
