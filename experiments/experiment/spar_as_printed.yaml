# @package _global_
# SPAR with 1/N steps, with and without the price projection
defaults:
  - override /algo: spar
  - override /env: forward_contracts
  - _self_

env:
  reference_step: 0.01

algo:
  harmonic: 1

eval:
  baselines: false
  checkpoints: 13

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.instance: range(1,7)
      algo.monotone: false,true
