# @package _global_
# SAMW cut short at the paper's 100 iterations
defaults:
  - override /algo: samw
  - _self_

algo:
  max_iterations: 100

eval:
  baselines: false
  checkpoints: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: fab,flow_control
      algo.values: scaled,raw
      seed: range(6)
