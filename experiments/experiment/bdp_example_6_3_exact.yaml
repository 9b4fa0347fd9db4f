# @package _global_
# The optimum of Example 6.3
defaults:
  - /model: example_6_3
  - override /algo: exact
  - override /env: bdp
  - _self_
