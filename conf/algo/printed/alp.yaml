# The first-phase program and nothing more
defaults:
  - /algo/alp@_here_
  - _self_

tighten: false
