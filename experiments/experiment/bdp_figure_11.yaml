# @package _global_
# MG-LSTD on Example 6.5 with several weighting matrices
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
      algo.weighting: "[1,1,1,1],[0.1,1,10,100],[100,10,1,0.1],[1,10,1,10]"
      seed: range(5)
