"""Ways to act. Each kind of policy can be followed by compiled loops, tabulated and stored.

A policy's *program* is what a compiled loop needs to follow it: the functions that fill the loop's
placeholders, and the data that they are called with. Nothing here draws a path: that is for
`simulation`. A family of models keeps its own kinds of policy in its own folder.

    policy      the base classes of policies and value functions, and how loops ask for an action
    stepping    policies that take one action a step, and the table that any of them can become
    solution    what an algorithm returns
    storage     policies as plain arrays; each kind registers itself by its name
    rows        a policy as the rows of policy.csv

    given, coded         a user's function or table; a model's own rules
    batched, scores      what decides in NumPy, for many states at once: an agent, or scores
    occupancy            the simplest rules
    carried, mixture     a table used on other states; a coin tossed between tables
    linear               greedy or softmax in some features
    network              the best of a network's scores
    values               a network as a value function, with `foresight` and `greedy` to act by it
    priced               greedy for the sum of the values of a model's parts
"""
