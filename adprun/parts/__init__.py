"""Large models as small parts that only a few linear constraints, the *links*, hold together.

Put a price on each link, and the parts come apart into small dynamic programs, whose values add up
to a bound on the optimum (Lagrangian relaxation). `tables` lists each part, `check` holds them to
the model, `prices` has the inequality and searches for the tightest prices, and `solving` joins
those steps. `policies.priced` acts greedily for the sum of the parts' values.
"""
