# @package _global_
algo:
  starts: wander # uniform starts spend the fit on long queues that a good policy never sees
