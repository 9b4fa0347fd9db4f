# @package _global_
# Inventory with a lead time and lost sales
defaults:
  - override /algo: auto

env:
  _target_: adprun.envs.lost_sales.LostSales
  criterion: average
  discount: null # 0.95 when discounted
  horizon: null # for env.criterion=finite
  lead_time: 4
  penalty: 4 # for each unit of demand that is lost
  holding_cost: 1
  demand: poisson # or geometric, on 0, 1, 2, ...
  mean: 5
