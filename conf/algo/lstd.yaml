# LSTD: fits the values of a named policy
_target_: adprun.algos.td.Lstd
features: null # the environment's own choice
policy: null # the baseline rule to evaluate; the model's first by default
improve: false # return the greedy policy for the weights instead
trajectories: 1
length: 1000000
trace: 0 # lambda
sigma: 0.01
weighting: auto # S: identity, gram, a number, a diagonal or a matrix
initial: 0 # a number, or one for each feature
