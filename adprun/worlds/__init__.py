"""Worlds: models in which real numbers, such as prices, move whatever the policy does.

A state has two parts. The *level* l is the user's state, such as the stock in a store, and only
actions move it. The *world* x is real numbers, and only events move it. At each stage t:

    (next level, reward) = decide_t(l, x, action),        next world = evolve_t(x, event).

So one path of the world serves every policy and every level. That lets a value function be fitted
backward on sampled worlds, and lets the best actions in hindsight bound the optimum. An *inner
event* is one that is drawn only to take a mean over the next world, and that no path follows.

    model         the model; stating a world is part of stating an event model (`models.worlds`)
    paths         paths of the world, and the levels that actions lead to along them
    inputs        what a network is shown of a world
    continuation  the value function, and its greedy policy
    backward      fitting that value function, which is what `auto` does
    information   the bound, by information relaxation
    relaxing_grid the same where the level has real coordinates, and so a grid
    surprises     what very rare events could add to that bound
    scoring       the scorer
    backtest      following a policy along recorded worlds
    views         the charts
    family        registers all this with the rest of adprun
"""
