# @package _global_
algo:
  length: 200000 # the chain mixes in a few steps, and 51 features make each one costly
