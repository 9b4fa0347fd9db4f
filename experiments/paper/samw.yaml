# Abdulla and Bhatnagar: multiplicative-weights actor-critics
title: Solving MDPs using two-timescale simulated annealing with multiplicative weights
source: Abdulla and Bhatnagar.
notes:
  - RPAFA-2 is a reconstruction. The paper gives no period or discount for flow control; ours are 5 and 0.9.

presets: # each with what makes it quick
  samw_tables: &quick [seed=0, algo.max_iterations=20]
  samw_at_100: *quick
  rpafa_tables: *quick
  rpafa_fab_cut_short: *quick
  rpafa_flow_control_cut_short: *quick

claims:
  - claim: "Table I: the iteration at which SAMW-F stops"
    paper: 100
    measure: fab iterations, SAMW, scaled
    within: 0.5
    why: &rule With the printed steps the policy still moves by far more than 0.01 in 50 iterations.
  - claim: "Table I: the iteration at which RPAFA-2 stops"
    paper: 900
    measure: fab iterations, RPAFA-2
    why: &rebuilt RPAFA-2 is a reconstruction, with steps of our own.
  - claim: "Table I: SAMW-F's largest error after 100 iterations, with scaled values"
    paper: 0.10
    measure: fab error, SAMW, scaled, cut short
    at_most: 0.10
  - claim: "Table I: the same with raw values, as in equation 3"
    paper: 0.10
    measure: fab error, SAMW, raw, cut short
    at_most: 0.10
    why: Raw Q-values differ too little to move the weights that fast.
  - claim: "Table I: RPAFA-2's largest error after 900 iterations"
    paper: 0.09
    measure: fab error, RPAFA-2, cut short
    at_most: 0.09
  - claim: "Table I: SAMW-F stops sooner than RPAFA-2"
    paper: sooner
    measure: fab speed-up
    unit: times as fast
    at_least: 1
  - claim: "Table I: by this factor"
    paper: 17
    measure: fab speed-up
    within: 0.25
    why: &factor Both need thousands of iterations, and a compiled projection costs little.
  - claim: "Table II: the iteration at which SAMW-D stops"
    paper: 100
    measure: flow_control iterations, SAMW, scaled
    within: 0.5
    why: *rule
  - claim: "Table II: the iteration at which RPAFA-2 stops"
    paper: 220
    measure: flow_control iterations, RPAFA-2
    why: *rebuilt
  - claim: "Table II: SAMW-D stops sooner than RPAFA-2"
    paper: sooner
    measure: flow_control speed-up
    unit: times as fast
    at_least: 1
  - claim: "Table II: by this factor"
    paper: 9.5
    measure: flow_control speed-up
    within: 0.25
    why: *factor
  - claim: "Figure 2: the values that SAMW-D reaches"
    paper: a plot only
    measure: flow_control error, SAMW, scaled
    unit: largest error
    why: The paper gives neither the period nor the discount.
