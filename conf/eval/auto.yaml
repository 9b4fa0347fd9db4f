method: auto
max_states: 4000000 # up to here a model is scored exactly, and its optimum is computed
paths: null # for Monte Carlo: 2,000; 200 for an average on a compiled step; 100,000 for an asset
max_steps: 20000 # of a path
variance_reduction: true # for a concave asset
checkpoints: 10 # how many of the policies on the way are scored too
baselines: true
bound: auto # look for a bound if the optimum is out of reach; or always, or none
bound_effort: 1 # scales the work of that search
