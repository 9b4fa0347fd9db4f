# @package _global_
# The race of Table II, each method as printed; and SPAR with our steps
defaults:
  - override /env: forward_contracts
  - _self_

env:
  reference_step: 0.01

eval:
  baselines: false
  checkpoints: 13
  paths: 20000

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.instance: range(1,7)
      algo: printed/spar,racing/spar_batch,racing/spar_rtdp,printed/spar_uniform,spar
      seed: range(5)
