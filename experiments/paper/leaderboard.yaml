# Every algorithm on every environment that it fits
title: Leaderboard
source: Every fitting pair with its default settings, over three seeds.
notes:
  - lstd and lspe evaluate a baseline rule, and are shown after one greedy step. The table is the example press.csv; the price paths are synthetic.
  - lost_sales, queue_network and revenue_network are shrunk, so that every gap is exact. rollout_pi and value_network have a fifth of their usual effort.
  - q_learning, sarsa and fitted_q have their usual million samples.
  - rpafa on the two networks, and samw on revenue_network, are cut short at 300 iterations.

full:
  settings: ["seed=range(3)", eval.checkpoints=0, eval.baselines=false]
quick:
  envs: [inventory]
  settings: [seed=0, eval.checkpoints=0, eval.baselines=false, env.horizon=2]

settings: # for an environment, an algorithm or a pair
  tabular: ["env.path=${adprun_root:}/experiments/data/press.csv"]
  price_paths: ["env.path=${adprun_root:}/experiments/data/synthetic_paths.csv"]
  lost_sales: [env.lead_time=2]
  queue_network: [env.buffer=8]
  revenue_network: [env.spokes=2, env.horizon=12]
  rollout_pi: [algo.effort=0.2]
  value_network: [algo.effort=0.2]
  max_call: [eval.bound_effort=0.2]
  swing: [eval.bound_effort=0.2]
  storage: [eval.bound_effort=0.2]
  lstd: [algo.improve=true]
  lspe: [algo.improve=true]
  tabular-samw_meta: [env.horizon=3]
  # With their defaults, these take from minutes to hours for each seed.
  queue_network-rpafa: [algo.max_iterations=300]
  revenue_network-rpafa: [algo.max_iterations=300, algo.sweeps=10]
  revenue_network-samw: [algo.max_iterations=300]
