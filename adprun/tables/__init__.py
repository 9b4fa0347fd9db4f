"""The listed form of a model.

A `StateSpace` orders the states. Each owns a run of consecutive *pairs*, one for each feasible
action: state s has those from first_pair[s] to first_pair[s + 1]. An `Mdp` has a sparse row of
chances and a mean reward for each pair. Where a model depends on the stage, a state is listed again
in a *layer* for each stage. `build` validates users' lists of outcomes, once.
"""
