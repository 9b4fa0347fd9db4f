# The two-timescale update as printed: its estimator, plus sign and steps
defaults:
  - /algo/pg_two_timescale@_here_
  - _self_

estimator: literal
sign: literal
baseline: false
a: 20
b: 22
c: 0.602
d: 0.547
