# @package _global_
# Single-trajectory LSTD on Example 6.5
defaults:
  - /model: example_6_5
  - override /algo: lstd
  - override /env: bdp
  - _self_

algo:
  trajectories: 1
  length: 300000

eval:
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.policy: random,always_c1
      seed: range(5)
