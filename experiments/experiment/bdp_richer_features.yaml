# @package _global_
# Richer features on Example 6.3
defaults:
  - /model: example_6_3
  - override /env: bdp
  - _self_

eval:
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo: lspi,alp
      algo.features: quadratic,piecewise
