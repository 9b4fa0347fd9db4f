# @package _global_
# The paper's second phase for three values of rho
defaults:
  - override /algo: alp_two_phase
  - override /env: queue
  - _self_

algo:
  search: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.rho: 0.7,0.8,0.9
