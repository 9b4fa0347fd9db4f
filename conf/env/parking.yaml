# @package _global_
# When to take a free parking space
defaults:
  - override /algo: pg_two_timescale

env:
  _target_: adprun.envs.parking.Parking
  criterion: total
  discount: null # 0.99 when discounted
  horizon: null # for env.criterion=finite
  spaces: 200 # before the garage
  p_free: 0.05 # the chance that a space is free
  garage_cost: 100 # if no space is taken
  cost_scale: 1 # space s costs cost_scale * s ** cost_power
  cost_power: 1 # see cost_scale
  costs: null # or a list with the cost of space 1, 2, ...
