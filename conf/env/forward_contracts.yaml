# @package _global_
# Buying gas forward ahead of a random demand
defaults:
  - override /algo: spar

env:
  _target_: adprun.envs.forward_contracts.ForwardContracts
  criterion: finite
  discount: null # 1
  horizon: null # 10
  instance: 1 # 1 to 6
  price_step: 0.1 # of the tables' grid
  reference_step: null # a finer grid for the optimum; the paper uses 0.01
  max_purchase: 400 # in one period
  capacity: 400 # the most that can be held
  # Null takes the instance's own.
  process: null # random_walk, mean_reverting or geometric
  initial_price: null # a number, or [low, high] for a uniform law
  drift: null # of the price, in a period
  volatility: null # the size of a random move in the price
  max_price: null # at which prices are capped
  energy_price: null # a number, or [low, high]
  energy_indexed: null # whether it multiplies the last forward price
  demand: null # a Poisson mean, or [low, high]
  # For mean reversion, toward level * growth ** t.
  reversion: 0.5 # the share of the way, in a period
  level: 11.05 # at first
  growth: 1.05 # of that level, in a period
