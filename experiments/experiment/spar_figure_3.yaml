# @package _global_
# SPAR and the exact method over price steps, on instance 5
defaults:
  - override /env: forward_contracts
  - _self_

env:
  reference_step: 0.01
  instance: 5

eval:
  checkpoints: 0
  baselines: false
  paths: 20000

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      env.price_step: 0.025,0.05,0.1,0.25,0.5,1
      algo: exact,printed/spar
