# Looks a few steps ahead
_target_: lookahead.Lookahead
depth: 3
