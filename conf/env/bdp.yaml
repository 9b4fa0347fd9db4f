# @package _global_
# Pricing a pool of resources under birth-death demand
defaults:
  - override /algo: mg_lstd

env:
  _target_: adprun.envs.bdp.BirthDeathPricing
  criterion: discounted
  discount: null # 0.996 when discounted
  horizon: null # for env.criterion=finite
  resources: 4 # in the pool
  prices: [0.9, 1.0, 1.1] # that can be offered
  birth: [0.6, 0.5, 0.3] # the chance of a new customer, at each price
  death: [0.2, 0.2, 0.4] # the chance that one leaves, at each price
