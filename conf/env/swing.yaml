# @package _global_
# A swing option on a price that reverts to its mean
defaults:
  - override /algo: auto

env:
  _target_: adprun.envs.swing.Swing
  criterion: finite
  discount: null # 0.95 when discounted
  horizon: null # 101 under env.criterion=finite
  rights: 5 # that can be used, one at a time
  persistence: 0.1 # of the log of the price, from one stage to the next
  volatility: 0.5 # the size of a random move in the price
  strike: 0 # what exercising costs
