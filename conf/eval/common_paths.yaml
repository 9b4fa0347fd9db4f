# Nascimento and Powell's protocol: plain means on 800 paths that the exact policy shares.
defaults:
  - auto
  - _self_

method: monte_carlo
paths: 800
variance_reduction: false
