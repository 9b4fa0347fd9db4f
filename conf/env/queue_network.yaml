# @package _global_
# Scheduling a network of queues; by default the criss-cross network
defaults:
  - override /algo: auto

env:
  _target_: adprun.envs.queue_network.QueueNetwork
  criterion: average
  discount: null # 0.95 for each unit of time, when discounted
  horizon: null
  # An item for each class. Classes and stations are counted from 0.
  arrival: [0.6, 0, 0.6] # rates from outside
  service: [2, 1, 2] # rates
  station: [0, 1, 0] # that serves each class
  route: [1, -1, -1] # the class that a served job joins, or -1 if it leaves
  holding_cost: 1 # or a list
  buffer: null # endless; or a number, or a list
  most_jobs: null # in the whole network, beyond which an arrival is lost
