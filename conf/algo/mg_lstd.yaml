# Multi-trajectory greedy LSTD
_target_: adprun.algos.td.MgLstd
features: null # the environment's own choice
trajectories: 200 # Q
length: 1000 # M
sigma: 0.01 # the penalty that steadies the least squares
weighting: auto # S: identity, gram, a number, a diagonal or a matrix
initial: 0 # a number, or one for each feature
averaging: cumulative # per_trajectory is the paper's literal text
