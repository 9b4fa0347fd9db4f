# @package _global_
# A queue whose service rate is bought
defaults:
  - override /algo: alp_two_phase

env:
  _target_: adprun.envs.queue.ControlledQueue
  criterion: average
  discount: null # 0.98 when discounted
  horizon: null # for env.criterion=finite
  buffer: 100
  arrival: 0.35
  service_rates: [0.1625, 0.325, 0.4875, 0.65]
  service_cost: 500 # times the square of the rate
  holding_cost: 1
  holding_power: 2
