# @package _global_
algo:
  sigma: 30 # undamped, the first myopic weights can lock the walk into the dearest price
