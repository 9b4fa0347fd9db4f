# @package _global_
# LSTD for the paper's four rules on Example 6.1
defaults:
  - override /algo: lstd
  - override /env: bdp
  - _self_

eval:
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.policy: cycle,random,always_c1,occupancy
      seed: range(5)
