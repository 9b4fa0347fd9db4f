# @package _global_
# A Bermudan call on the best of some assets
defaults:
  - override /algo: auto

env:
  _target_: adprun.envs.max_call.MaxCall
  criterion: finite
  horizon: 10 # dates on which it may be exercised, the first of which is today
  assets: 5 # of which the dearest counts
  price: 100 # at first
  strike: 100 # what exercising costs
  barrier: null # it is worthless from the first date on which a price is this high
  years: 3 # until the last date
  interest: 0.05 # a year, as are the next two
  dividend: 0.1 # the yield of each asset
  volatility: 0.2 # or a list, with one for each asset
