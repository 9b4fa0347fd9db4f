# @package _global_
# The sending rate into a network bottleneck
defaults:
  - override /algo: samw

env:
  _target_: adprun.envs.flow_control.FlowControl
  criterion: discounted
  discount: null # 0.9 when discounted; the paper gives none
  horizon: null # for env.criterion=finite
  buffer: 50 # the most that can wait
  target: 25 # for the length of the queue
  period: 5 # the paper gives none
  rates: [0.05, 1.1625, 2.275, 3.3875, 4.5] # among which the sender chooses
  uncontrolled_rate: 0.2 # of the other traffic
  service_rate: 2 # of the bottleneck
