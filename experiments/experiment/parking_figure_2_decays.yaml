# @package _global_
# pg_regenerative's sensitivity to c
defaults:
  - override /algo: pg_regenerative
  - override /env: parking
  - override /eval: none
  - _self_

algo:
  a: 2
  c: 0.662

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.c: 0.5,0.662,0.8
      seed: range(4)
