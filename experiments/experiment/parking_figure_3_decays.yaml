# @package _global_
# pg_every_step's sensitivity to c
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
      algo.c: 0.5,0.662,0.8
      seed: range(4)
