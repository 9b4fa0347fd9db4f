defaults:
  - auto
  - _self_

method: exact # auto, exact, monte_carlo or none
