# Multiplicative-weights actor-critic (SAMW-F, SAMW-D)
_target_: adprun.algos.samw.Samw
values: scaled # or raw
max_iterations: 10000 # before it gives up
sweeps: 20 # L
critic_decay: 0.55 # the exponent of the critic's steps
actor_decay: 0.6 # the exponent of the actor's steps
actor_gain: 1 # a factor on the actor's steps
tolerance: 0.01 # of the stopping rule; 0 turns it off
