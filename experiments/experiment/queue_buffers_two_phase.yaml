# @package _global_
# Two phases over buffer sizes, with and without the search
defaults:
  - override /algo: alp_two_phase
  - override /env: queue
  - _self_

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.search: false,true
      env.buffer: 50,100,200,500,1000
