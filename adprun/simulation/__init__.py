"""Sampled numbers: following a policy, choosing among policies, and scoring one.

A *path* is one run of the simulator under a policy, and its *return* is the criterion's sum or mean
of its rewards. Path k of a stream has the same luck under every policy, so returns are compared
path by path (common random numbers).

Whatever chooses a policy does so in `race`. The score has a stream of its own, which only
`sampling` can make, so it never shares the luck that made a policy win.
"""
