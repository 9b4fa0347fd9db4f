# MG-LSTD as Algorithm 2 prints it
defaults:
  - /algo/mg_lstd@_here_
  - _self_

averaging: per_trajectory
