# MG-LSPE, with the printed averaging
defaults:
  - /algo/mg_lspe@_here_
  - _self_

averaging: per_trajectory
