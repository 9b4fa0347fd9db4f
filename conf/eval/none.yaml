defaults:
  - auto
  - _self_

method: none # auto, exact, monte_carlo or none
