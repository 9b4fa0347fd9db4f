# @package _global_
# The first phase over buffer sizes
defaults:
  - override /algo: printed/alp
  - override /env: queue
  - _self_

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.buffer: 50,100,200,500,1000
