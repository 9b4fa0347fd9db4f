# Greedy for the values of a model's parts, with its links priced
_target_: adprun.algos.lagrangian.Lagrangian
effort: 1 # scales the search for prices
