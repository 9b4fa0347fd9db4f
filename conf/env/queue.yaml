# @package _global_
# A queue whose service rate is bought
defaults:
  - override /algo: alp_two_phase

env:
  _target_: adprun.envs.queue.ControlledQueue
  criterion: average
  discount: null # 0.98 when discounted
  horizon: null # for env.criterion=finite
  buffer: 100 # the most that can wait
  arrival: 0.35 # the chance of an arrival in a step
  service_rates: [0.1625, 0.325, 0.4875, 0.65] # among which to choose
  service_cost: 500 # times the square of the rate
  holding_cost: 1 # times the queue to the holding_power
  holding_power: 2 # 2 for a squared cost
