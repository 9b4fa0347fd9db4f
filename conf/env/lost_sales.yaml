# @package _global_
# Inventory with a lead time and lost sales
defaults:
  - override /algo: auto

env:
  _target_: adprun.envs.lost_sales.LostSales
  criterion: average
  discount: null # 0.95 when discounted
  horizon: null # for env.criterion=finite
  lead_time: 4 # periods until an order arrives
  penalty: 4 # for each unit of demand that is lost
  holding_cost: 1 # for each unit held, in a period
  demand: poisson # or geometric, on 0, 1, 2, ...
  mean: 5 # of a period's demand
