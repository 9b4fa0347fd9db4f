# @package _global_
algo:
  features: piecewise # powers of the length hardly vary over the short queues that matter
