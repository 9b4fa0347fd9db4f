# @package _global_
# RPAFA-2 to its stopping rule
defaults:
  - override /algo: rpafa
  - _self_

eval:
  baselines: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env: fab,flow_control
      seed: range(6)
