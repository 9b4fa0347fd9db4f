# The paper's two-phase recipe
defaults:
  - /algo/alp_two_phase@_here_
  - _self_

search: false
