# Q-learning with a table. Its budget is max_samples
_target_: adprun.textbook.q_learning.QLearning
step_size: 0.2 # at first
exploration: 0.2 # the share of random actions
paths: 64 # that step together
