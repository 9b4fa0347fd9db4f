# @package _global_
# The first-phase program on the queue
defaults:
  - override /algo: alp
  - override /env: queue
  - _self_
