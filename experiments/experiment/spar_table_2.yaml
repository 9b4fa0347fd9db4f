# @package _global_
# SPAR, Batch and Uniform on each instance
defaults:
  - override /env: forward_contracts
  - _self_

env:
  reference_step: 0.01

algo:
  iterations: 2000000

eval:
  baselines: false
  checkpoints: 13

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.instance: range(1,7)
      algo: spar,spar_batch,spar_uniform
