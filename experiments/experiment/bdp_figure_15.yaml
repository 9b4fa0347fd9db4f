# @package _global_
# MG-LSTD on Example 6.5 under two sets of rates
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
      env.birth: "[0.6,0.5,0.3],[0.55,0.5,0.3]"
      env.death: "[0.2,0.2,0.4],[0.15,0.2,0.35]"
      seed: range(5)
