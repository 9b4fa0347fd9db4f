# @package _global_
# pg_every_step's sensitivity to a
defaults:
  - override /algo: pg_every_step
  - override /env: parking
  - override /eval: none
  - _self_

algo:
  a: 20
  c: 0.662

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.a: 5,20,80
      seed: range(4)
