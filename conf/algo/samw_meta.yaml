# Multiplicative weights over all deterministic policies
_target_: adprun.algos.samw.MetaSamw
iterations: 10000 # each rolls out every policy
decay: 0.6 # the exponent of the steps
max_policies: 100000 # beyond which the model is refused
