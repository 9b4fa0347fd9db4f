defaults:
  - auto
  - _self_

method: monte_carlo # auto, exact, monte_carlo or none
