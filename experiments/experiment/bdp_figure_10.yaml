# @package _global_
# MG-LSTD on Example 6.5 with several initial weights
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
      algo.initial: 0,10,100,1000
      seed: range(5)
