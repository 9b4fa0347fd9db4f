# @package _global_
# Gymnasium's tabular environments
defaults:
  - override /algo: exact

env:
  _target_: adprun.envs.gym.Gym
  criterion: discounted
  discount: null # 0.99 when discounted
  horizon: null # for env.criterion=finite
  id: FrozenLake-v1 # Gymnasium's name for the game
  kwargs: null # for example {map_name: 8x8}
