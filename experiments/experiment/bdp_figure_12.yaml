# @package _global_
# MG-LSTD on Example 6.5 with several values of sigma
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
      algo.sigma: 0.001,0.01,0.1,1
      seed: range(5)
