# @package _global_
# MG-LSTD on Example 6.1, under both readings of its averaging
defaults:
  - override /algo: mg_lstd
  - override /env: bdp
  - _self_

eval:
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.averaging: cumulative,per_trajectory
      seed: range(12)
