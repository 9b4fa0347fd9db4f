# @package _global_
# RPAFA-2 on flow control, cut short at the paper's 220 iterations
defaults:
  - override /algo: rpafa
  - override /env: flow_control
  - _self_

algo:
  max_iterations: 220

eval:
  baselines: false
  checkpoints: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(6)
