# @package _global_
# The first phase over bases and buffer sizes
defaults:
  - override /algo: printed/alp
  - override /env: queue
  - _self_

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo.features: busy_cubic,cubic,quadratic
      env.buffer: 100,200,1000
