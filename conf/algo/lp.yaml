# The exact linear program
_target_: adprun.algos.exact.LinearProgram
tolerance: 1.0e-6 # on the absolute error of the values
max_iterations: 1000000 # before it gives up
solver: HIGHS # any that cvxpy has
