# Multiplicative-weights actor-critic (SAMW-F, SAMW-D)
_target_: adprun.algos.samw.Samw
values: scaled # or raw
max_iterations: 10000
sweeps: 20 # L
critic_decay: 0.55
actor_decay: 0.6
actor_gain: 1
tolerance: 0.01 # of the stopping rule; 0 turns it off
