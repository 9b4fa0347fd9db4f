# The regenerative update as printed: its estimator, plus sign and steps
defaults:
  - /algo/pg_regenerative@_here_
  - _self_

estimator: literal
sign: literal
baseline: false
a: 2
c: 0.662
