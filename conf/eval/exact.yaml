defaults:
  - auto
  - _self_

method: exact
