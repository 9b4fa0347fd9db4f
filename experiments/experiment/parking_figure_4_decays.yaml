# @package _global_
# pg_two_timescale's sensitivity to c and d
defaults:
  - override /algo: pg_two_timescale
  - override /env: parking
  - override /eval: none
  - _self_

algo:
  a: 20
  b: 22
  c: 0.602
  d: 0.547

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.c: 0.5,0.602,0.7
      algo.d: 0.3,0.547
      seed: range(4)
