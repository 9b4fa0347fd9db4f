defaults:
  - auto
  - _self_

method: monte_carlo
