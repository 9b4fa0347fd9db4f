# The every-step update as printed: its estimator, plus sign and steps
defaults:
  - /algo/pg_every_step@_here_
  - _self_

estimator: literal
sign: literal
baseline: false
a: 20
c: 0.662
