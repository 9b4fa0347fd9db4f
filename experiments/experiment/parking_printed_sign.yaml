# @package _global_
# The update with the plus sign that the paper prints
defaults:
  - override /algo: printed/pg_two_timescale
  - override /env: parking
  - _self_

eval:
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: range(5)
