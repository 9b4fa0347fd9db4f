# @package _global_
# Selling seats over an airline's network
defaults:
  - override /algo: auto

env:
  _target_: adprun.envs.revenue_network.RevenueNetwork
  criterion: finite
  discount: null # 1
  horizon: null # the file's, or 200
  path: null # a file in Topaloglu's format; or else a hub is generated from the settings below
  spokes: 4 # airports around the hub
  tightness: 1.2 # the expected demand for a leg, over its seats
  fare_ratio: 4 # of the dear class to the cheap
  instance: 0 # which sites and demands are drawn
