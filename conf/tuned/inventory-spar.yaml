# @package _global_
algo:
  harmonic: 5 # with 40 units instead of 400, the start from zero is soon forgotten
