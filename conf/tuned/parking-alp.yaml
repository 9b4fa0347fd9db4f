# @package _global_
algo:
  features: one_hot # no low polynomial follows the jump at the garage
