# The paper's uniform exploration
defaults:
  - /algo/spar_uniform@_here_
  - _self_

harmonic: 1
monotone: true
