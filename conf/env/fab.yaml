# @package _global_
# Switching machines in a semiconductor fab
defaults:
  - override /algo: samw

env:
  _target_: adprun.envs.fab.Fab
  criterion: finite
  discount: null # 0.9 when discounted
  horizon: null # 5
  machines: 2 # of each kind
  max_switch: 1 # machines at a time
  stock_limit: 1 # in batches: 1 of product A, 0.5 of B
  operating_cost: [1.5, 1] # litho, etch
  switch_cost: [2, 2] # litho, etch
  holding_cost: [2, 1] # A, B
  backlog_cost: [4, 2] # A, B
  demand_a: [1, 2] # the possible demands for product A
  demand_a_chances: [0.4, 0.6] # of each
  demand_b: [0.5, 1] # the possible demands for product B
  demand_b_chances: [0.7, 0.3] # of each
