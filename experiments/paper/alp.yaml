# de Farias and Van Roy: two-phase approximate linear programming
title: Approximate linear programming for average-cost dynamic programming
source: De Farias and Van Roy (2002).
notes:
  - The queue is reconstructed from a copy of the paper whose formulas are illegible. It gives the one cost that can be read there, 9842.2.

presets: # each with what makes it quick
  queue_counterexample: []
  queue_two_phase: []
  queue_buffers: ["env.buffer=100,200"]
  queue_buffers_two_phase: ["env.buffer=100,200"]

claims:
  - claim: The first phase's bound is close to the optimal cost
    paper: within 2%
    measure: bound_shortfall
    unit: "% below"
    at_most: 2
  - claim: Yet the cost of its greedy policy is huge
    paper: 9842.2
    measure: first_phase_cost
    within: 0.0001
  - claim: That cost grows without bound with the buffer (100 to 1,000)
    paper: to infinity
    measure: first_phase_growth
    unit: times
    at_least: 10
  - claim: The optimal policy keeps the queue at 20 or less
    paper: almost always
    measure: short_queue_share
    unit: of the time
    at_least: 0.999
  - claim: The best second phase has this rho, of 0.7, 0.8 and 0.9
    paper: 0.9
    measure: best_rho
    within: 0
  - claim: Its cost at buffer 100 (read from damaged digits)
    paper: 96.7
    measure: second_phase_cost
    within: 0.01
  - claim: That cost is the same at any buffer (100, 200, 1,000)
    paper: 96.7
    measure: recipe_costs
    within: 0.05
    why: The cubic weight is negative, so on a longer queue the policy stops serving, as the first phase's does.
  - claim: A search over the second phase's level can help (buffers 100, 200, 1,000)
    paper: suggested, not tried
    measure: searched_gaps
    unit: "% above optimal"
    at_most: 1
  - claim: "Theorem 2: the excess cost is at most the weighted distance to h*"
    paper: always
    measure: theorem_2_ratio
    unit: of the bound, at worst
    at_most: 1
