# Least-squares policy iteration
_target_: adprun.algos.td.Lspi
features: null # the environment's own choice
iterations: 18 # of policy iteration
samples: 100000 # in each iteration
lengths: [10, 100, 1000] # of the trajectories, by turns
starts: uniform # or wander: the end of a walk from the start that holds each action a while
trace: 0 # lambda
trial_paths: 200 # on which each policy is tried
