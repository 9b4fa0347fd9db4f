# @package _global_
# A gas store that trades at a seasonal price
defaults:
  - override /algo: auto

env:
  _target_: adprun.envs.storage.Storage
  criterion: finite
  discount: null # 0.99 when discounted
  horizon: null # 100 under env.criterion=finite
  capacity: 30 # the most that can be held
  injection: 2 # the most that can be bought at a stage
  withdrawal: 3 # the most that can be sold at a stage
  price: 30 # the usual one
  fee: 0.2 # for each unit that is traded
  fee_share: 0.02 # and this share of its price
  persistence: [0.9] # for each factor of the log of the price
  volatility: [0.15] # the size of a random move in the price
  season: 0.2 # how far the log of the price swings; 0 when discounted
  period: 50 # of the seasons, in stages
  spike_chance: 0 # of a jump of 1 ± 0.3 in the log of the price, which halves at each stage
