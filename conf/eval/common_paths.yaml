# Nascimento and Powell's protocol: plain means on 800 paths that the exact policy shares.
defaults:
  - auto
  - _self_

method: monte_carlo # auto, exact, monte_carlo or none
paths: 800 # of Monte Carlo
variance_reduction: false # by a control variate
