"""Sampled numbers: following a policy, choosing among policies, and scoring one.

A *path* is one run of the simulator under a policy, and its *return* is the criterion's sum or mean
of its rewards. A *stream* is a source of random numbers. Path k of a stream gets the same numbers
under every policy, so returns are compared path by path (common random numbers).

Whatever chooses a policy does so in `race`. The score has a stream of its own, which only
`sampling` can make. So a policy that won its race by chance gains nothing in its score.

*Work* is counted in the steps of a small model (`paths.step_cost`), and never in seconds, so that
a result is the same on every machine.

    paths      the one loop that follows a policy, and the control variate
    race       comparing policies; `tuning` searches a rule's parameters with it
    baselines  the policies that learn nothing
    stability  whether a learned policy comes back from rare states
    sampling   a sample for a score, and the checks that it can support one
    settling   the check that an average has forgotten its start
    rarities   what events too rare for the paths could be worth
    sizing     how large a score's sample should be
    limits     the quantities of a model's limits and measures along paths
    totals     what single paths really come to, for risk
"""
