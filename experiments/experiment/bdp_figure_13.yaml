# @package _global_
# MG-LSTD on Example 6.5 with several initial weights, matrices and sigmas
defaults:
  - /model: example_6_5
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
      algo.initial: 0,300
      algo.weighting: 1,10
      algo.sigma: 0.01,1
      seed: range(5)
