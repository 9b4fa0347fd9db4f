# @package _global_
# SAMW to its stopping rule, with scaled and raw values
defaults:
  - override /algo: samw
  - _self_

eval:
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: fab,flow_control
      algo.values: scaled,raw
      seed: range(6)
