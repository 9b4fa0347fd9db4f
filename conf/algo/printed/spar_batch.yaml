# The paper's Batch
defaults:
  - /algo/spar_batch@_here_
  - _self_

iterations: 2000000
harmonic: 1
monotone: true
