# @package _global_
# pg_regenerative's sensitivity to a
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
      algo.a: 0.5,2,8
      seed: range(4)
