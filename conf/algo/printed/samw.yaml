# SAMW as printed, on raw Q-values
defaults:
  - /algo/samw@_here_
  - _self_

values: raw
