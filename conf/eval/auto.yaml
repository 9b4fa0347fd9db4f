method: auto # auto, exact, monte_carlo or none
max_states: 4000000 # up to here a model is scored exactly, and its optimum is computed
paths: null # for Monte Carlo; by default enough for 0.1%, within a quarter of the learning's work
max_steps: 20000 # of a path
variance_reduction: true # by the policy's value function, or a concave asset's exact one
checkpoints: 10 # how many of the policies on the way are scored too
baselines: true # also score the model's rules and some simple policies
bound: auto # look for a bound if the optimum is out of reach; or always, or none
bound_effort: 1 # scales the work of that search
window: null # under average reward, risk is of the total over this long; by default 100 steps
vary: null # other levels of the model's settings to try the policy on, as in {price:[4,6]}
