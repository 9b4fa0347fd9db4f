# @package _global_
# pg_two_timescale's sensitivity to a and b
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
      algo.a: 5,20,80
      algo.b: 22,220
      seed: range(4)
