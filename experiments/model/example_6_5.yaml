# @package _global_
env:
  resources: 10
  discount: 0.95
algo:
  trajectories: 100
  length: 3000
