# Exact if the model fits; else the best of the rules, the Lagrangian policy and two learners
_target_: adprun.algos.auto.Auto
max_states: 4000000 # up to here it solves exactly
tolerance: 1.0e-6 # as for algo=exact
max_iterations: 1000000 # before it gives up
effort: 1 # scales the samples, beyond exact reach
seconds: null # stop learning by then, with the best policy so far
