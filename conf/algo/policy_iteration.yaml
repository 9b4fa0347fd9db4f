# Howard's policy iteration
_target_: adprun.algos.exact.PolicyIteration
tolerance: 1.0e-6 # on the absolute error of the values
max_iterations: 1000000 # before it gives up
