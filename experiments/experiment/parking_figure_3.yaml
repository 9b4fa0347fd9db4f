# @package _global_
# pg_every_step with the printed steps
defaults:
  - override /algo: pg_every_step
  - override /env: parking
  - _self_

algo:
  a: 20
  c: 0.662

eval:
  checkpoints: 0
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.c: 0.662,0.602
      algo.estimator: unbiased,literal
      seed: range(12)
