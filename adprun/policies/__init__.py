"""Ways to act. Each kind of policy can be followed by compiled loops, tabulated and stored.

`policy` has the protocol. A kind registers itself by its name, and `storage` restores it from plain
arrays. Nothing here draws a path: that is for `simulation`.
"""
