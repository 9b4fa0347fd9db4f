# de Farias and Van Roy: two-phase approximate linear programming
title: Approximate linear programming for average-cost dynamic programming
source: De Farias and Van Roy (2002).
minutes: 0.5
notes:
  - The scanned paper's formulas are illegible. The queue's rates and cost, and the basis, are reconstructed from its prose, the axis of its Figure 1 and the cost 9842.2. So a match with those is no independent check.

assumptions:
  - &queue our reconstruction of the queue
  - &basis "our basis: [x > 0], x, x^2, x^3"

overview:
  purpose: Average cost, by a linear program over a few features
  works: On its example. With twice the buffer its policy is ruinous.
  repair: Search over the level of the second phase.
  example: the queue, with a buffer of 200
  settings: [env=queue, env.buffer=200]
  rules: ["algo.policy=fastest,slowest,myopic"]
  printed: [queue_buffers_two_phase, {env.buffer: 200, algo.search: false}]
  repaired: [queue_buffers_two_phase, {env.buffer: 200, algo.search: true}]
  figure: cost_against_buffer

presets: # each with what makes it quick
  queue_counterexample: []
  queue_two_phase: []
  queue_buffers: &small ["env.buffer=100,200"]
  queue_buffers_two_phase: *small
  queue_bases: [env.buffer=100]

claims:
  - claim: The first phase's bound is close to the optimal cost
    paper: within 2%
    measure: bound_shortfall
    unit: "% below"
    at_most: 2
    assumes: &both [*queue, *basis]
    note: With plain cubics it is {cubic_shortfall}% below.
  - claim: Yet the cost of its greedy policy is huge
    paper: 9842.2
    measure: first_phase_cost
    within: 0.0001
    assumes: *both
    note: That is just the cost of always serving slowest, {slowest_cost}.
  - claim: That cost grows without bound with the buffer (100 to 1,000)
    paper: to infinity
    measure: first_phase_growth
    unit: times
    at_least: 10
    assumes: *both
    note: With quadratics the costs at 100, 200 and 1,000 are {quadratic_costs}.
  - claim: The optimal policy keeps the queue at 20 or less
    paper: almost always
    measure: short_queue_share
    unit: of the time
    at_least: 0.999
    assumes: [*queue]
  - claim: The best second phase has this rho, of 0.7, 0.8 and 0.9
    paper: 0.9
    measure: best_rho
    within: 0
    assumes: *both
  - claim: Its cost at buffer 100
    paper: 96.7
    measure: second_phase_cost
    within: 0.01
    assumes: [*queue, *basis, our reading of damaged digits, a tie given to the slower rate]
    note: With the tie given to the faster rate it is {faster_tie_cost}.
  - claim: That cost is the same at any buffer (100, 200, 1,000)
    paper: 96.7
    measure: recipe_costs
    within: 0.05
    assumes: *both
    cause: The second phase gives x^3 a weight of {cubic_weight}, so the fitted cost turns down and the policy neglects a long queue.
  - claim: "Theorem 2: the excess cost is at most the weighted distance to h*"
    paper: always
    measure: theorem_2_ratio
    unit: of the bound, at worst
    at_most: 1
    assumes: [*queue]

beyond:
  - claim: A search over the second phase's level (buffers 100, 200, 1,000)
    paper: suggested, not tried
    measure: searched_gaps
    unit: "% above optimal"
    at_most: 1
