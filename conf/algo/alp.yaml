# The approximate linear program, which bounds the optimum
_target_: adprun.algos.alp.Alp
features: null # the environment's own choice
constraints: auto # all, generate or sample
samples: 2000 # states whose constraints are sampled
solver: HIGHS # any that cvxpy has
relevance: uniform # or geometric; under discounting
rho: 0.9 # of geometric relevance, for each step from the start
tighten: true # under average cost: of the optimal weights, take those with the tightest values
