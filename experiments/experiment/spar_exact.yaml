# @package _global_
# The exact policy of each instance on the paper's fine grid
defaults:
  - override /algo: exact
  - override /env: forward_contracts
  - override /eval: none
  - _self_

env:
  price_step: 0.01

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.instance: range(1,7)
