# @package _global_
# RPAFA-2 on the fab, cut short at the paper's 900 iterations
defaults:
  - override /algo: rpafa
  - override /env: fab
  - _self_

algo:
  max_iterations: 900

eval:
  baselines: false
  checkpoints: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(6)
