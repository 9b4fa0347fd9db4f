# As printed, but stopped once it has run for about as long as SPAR does
defaults:
  - /algo/printed/spar_batch@_here_
  - _self_

iterations: 50000
