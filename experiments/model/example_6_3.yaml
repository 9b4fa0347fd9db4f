# @package _global_
env:
  resources: 50
  prices: [0.9, 1.0, 1.1, 1.2]
  birth: [0.6, 0.5, 0.3, 0.2]
  death: [0.2, 0.2, 0.4, 0.4]
