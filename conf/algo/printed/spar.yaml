# SPAR as printed: steps of 1/N, and slopes that rise with the price
defaults:
  - /algo/spar@_here_
  - _self_

harmonic: 1
monotone: true
