# LSTD: fits the values of a named policy
_target_: adprun.algos.td.Lstd
features: null # the environment's own choice
policy: null # the baseline rule to evaluate; the model's first by default
improve: false # return the greedy policy for the weights instead
trajectories: 1 # each from a fresh start
length: 1000000 # steps in each trajectory
trace: 0 # lambda
sigma: 0.01 # the penalty that steadies the least squares
weighting: auto # S: identity, gram, a number, a diagonal or a matrix
initial: 0 # a number, or one for each feature
