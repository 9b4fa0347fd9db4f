# @package _global_
# Selling and replenishing a store
defaults:
  - override /algo: spar

env:
  _target_: adprun.envs.inventory.Inventory
  criterion: finite
  discount: null # 1
  horizon: null # 11
  capacity: 40 # the most that can be held
  max_order: 8 # in one period
  sell_price: [12, 14, 16] # lowest, first, highest
  order_price: [5, 8, 11] # lowest, first, highest
  demand: [2, 6, 10] # lowest, first, highest
  loss: [1] # the chances of losing 0, 1, ... units
