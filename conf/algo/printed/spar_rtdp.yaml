# The paper's RTDP
defaults:
  - /algo/spar_rtdp@_here_
  - _self_

iterations: 2000000
monotone: true
