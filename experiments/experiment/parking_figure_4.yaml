# @package _global_
# pg_two_timescale with the printed steps
defaults:
  - override /algo: pg_two_timescale
  - override /env: parking
  - _self_

algo:
  a: 20
  b: 22
  c: 0.602
  d: 0.547

eval:
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.estimator: unbiased,literal
      seed: range(12)
