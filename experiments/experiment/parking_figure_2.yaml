# @package _global_
# pg_regenerative with the printed steps
defaults:
  - override /algo: pg_regenerative
  - override /env: parking
  - _self_

algo:
  a: 2
  c: 0.662

eval:
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.estimator: unbiased,literal
      seed: range(12)
