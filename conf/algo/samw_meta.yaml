# Multiplicative weights over all deterministic policies
_target_: adprun.algos.samw.MetaSamw
iterations: 10000
decay: 0.6
max_policies: 100000
