"""Fleets: many small models that move independently, and share something scarce.

Each *member* m is a small Markov decision process, and the fleet's reward is the sum of theirs. The
members are tied only by *links*: at every step, the sum over m of uses_m(state_m, action_m) must be
at most, or exactly, a limit. Members that are provably alike are of one *kind*, and share a table.

Put a price on each link, and the members come apart. The sum of their values at those prices bounds
the optimum (see `parts.prices`), gives a policy, and is a control variate for scoring any other.

    statement   the class that users subclass, and its model
    reading     one member, listed in plain Python with every check that a model gets
    members     the members as tables, one for each kind
    links       the links, and the proof that some joint action always keeps them
    stepping    all the tables end to end (the `Roster`), and the simulator of a large fleet
    joint       a small fleet as one table, for the exact methods
    prices      the members as parts for the Lagrangian bound
    allocation  from a score for each member's actions to the best feasible joint action
    policy      what all of a fleet's policies share; `rules`, `values` and `resolving` build on it
    planning    a schedule, where nothing is random
    race        what `auto` does
    scoring     the scorer
    views       the charts, and the rows of policy.csv
    family      registers all this with the rest of adprun
"""
