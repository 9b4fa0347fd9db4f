# @package _global_
# LSTD for the paper's rules on Examples 6.3 and 6.4
defaults:
  - /model: example_6_3
  - override /algo: lstd
  - override /env: bdp
  - _self_

algo:
  length: 20000000

eval:
  method: monte_carlo
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.policy: cycle,random,always_c1,occupancy,inverse_death
