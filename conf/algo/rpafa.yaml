# Simultaneous-perturbation actor-critic (a reconstruction)
_target_: adprun.algos.samw.Rpafa
delta: 0.1 # the size of the perturbations
scale: null # what differences in value are divided by; by default the spread of the rewards
max_iterations: 10000 # before it gives up
sweeps: 100 # L
critic_decay: 0.55 # the exponent of the critic's steps
actor_decay: 0.6 # the exponent of the actor's steps
actor_gain: 1 # a factor on the actor's steps
tolerance: 0.01 # of the stopping rule; 0 turns it off
