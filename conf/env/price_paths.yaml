# @package _global_
# Your own recorded paths of prices and demand
defaults:
  - override /algo: spar

env:
  _target_: adprun.envs.price_paths.PricePaths
  criterion: finite
  discount: null # 1
  horizon: null # set by the file
  path: null # of your file
  held_out: 0.3 # the share of paths kept for scoring
  split_seed: 0 # fixes which paths are held out
  price_step: null # chosen from the amount of data
  capacity: null # the most that any training path demands
  max_purchase: null # the capacity
  encoding: null # detected
  decimal: null # point or comma; detected
  sheet: null # of a workbook; detected
  max_megabytes: 1000 # the largest file that is read
