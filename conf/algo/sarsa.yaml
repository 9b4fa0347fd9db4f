# SARSA with a table. Its budget is max_samples
_target_: adprun.textbook.sarsa.Sarsa
step_size: 0.2 # at first
exploration: 0.2 # the share of random actions, at first
paths: 64 # that step together
