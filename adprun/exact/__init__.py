"""Proved numbers: optimal values, and a policy's, each within an error that includes rounding.

Notation. A *pair* is a state with one of its feasible actions; it has a mean reward r and a row P
of chances. With the discount g, the Bellman operator is (T v)(s) = max over pairs of r + g P v, and
the optimal values solve v = T v. A pair's *advantage* is r + g P v - v(s). *Decisions* hold a
position among the feasible actions for each state, or a chance for each pair. Under average reward
the *gain* is the reward per step, and the *bias* h solves gain + h = T h.

No method is trusted for having stopped. Whatever found v, one of three inequalities proves it:

    span      the range of T v - v bounds the values, or the gain                  `sweeps`
    bracket   values with no positive advantage are at least the optimal ones      `bracket`
    stages    backward induction only adds up its rounding                         `finite`

Which route serves which case:

    discounted   small    policy iteration (`howard`), then a bracket
                 large    sweeps, with one policy's in between (`modified`), then the span
    total                 collapse the free cycles (`components`), which leaves a problem that ends
                          (`transient`); a large one goes a strong component at a time (`ordered`)
    average      large    damped sweeps and the span, if the model has a backup of its own
                 else     the gain of each end component, then the best chances of reaching them
    finite                backward induction

`solving` picks the criterion. `valuation` does the same for one policy, through `chains`. `ruin`
first removes the actions that risk a reward of minus infinity.
"""
