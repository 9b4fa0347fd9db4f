# The two-phase approximate linear program
_target_: adprun.algos.alp.TwoPhaseAlp
features: null # the environment's own choice
constraints: auto # all, generate or sample
samples: 2000 # states whose constraints are sampled
solver: HIGHS # any that cvxpy has
relevance: geometric # or uniform, or stationary
rho: 0.9 # of geometric relevance, for each step from the start
search: true # false is the paper's recipe
level: null # of the second phase; from the first by default
rounds: 5 # of stationary re-weighting
