# @package _global_
# RTDP on each instance
defaults:
  - override /algo: spar_rtdp
  - override /env: forward_contracts
  - _self_

env:
  reference_step: 0.01

algo:
  iterations: 2000000
  monotone: true

eval:
  baselines: false
  checkpoints: 13

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.instance: range(1,7)
