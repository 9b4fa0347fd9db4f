# @package _global_
algo:
  scale: 1 # the paper's rewards are already scaled
