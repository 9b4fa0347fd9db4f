# Simultaneous-perturbation actor-critic (a reconstruction)
_target_: adprun.algos.samw.Rpafa
delta: 0.1
scale: null # what differences in value are divided by; by default the spread of the rewards
max_iterations: 10000
sweeps: 100 # L
critic_decay: 0.55
actor_decay: 0.6
actor_gain: 1
tolerance: 0.01 # of the stopping rule; 0 turns it off
