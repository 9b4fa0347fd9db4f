# @package _global_
# MG-LSTD on the 316,251-state Example 6.3
defaults:
  - /model: example_6_3
  - override /algo: mg_lstd
  - override /env: bdp
  - _self_

algo:
  trajectories: 1000
  length: 20000

eval:
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.averaging: cumulative,per_trajectory
      seed: range(5)
