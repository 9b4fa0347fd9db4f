# @package _global_
# The first-phase program on the queue
defaults:
  - override /algo: printed/alp
  - override /env: queue
  - _self_
