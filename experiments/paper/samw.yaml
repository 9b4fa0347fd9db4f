# Abdulla and Bhatnagar: multiplicative-weights actor-critics
title: Solving MDPs using two-timescale simulated annealing with multiplicative weights
source: Abdulla and Bhatnagar.
minutes: 2

assumptions:
  - &fab our repairs of the fab's garbled costs
  - &flow a period of 5 and a discount of 0.9, which the paper does not give
  - &rpafa our reconstruction of RPAFA-2 and its steps

causes:
  - &slow Raw Q-values differ little between actions, so the weights move slowly, and meet the stopping rule far later than in the paper.
  - &rival RPAFA-2 is our reconstruction, so its iterations, and the speed-up over it, need not match.

overview:
  purpose: Small models, from simulated steps alone
  works: Slowly. It stops short, after thirty times the iterations that it reports.
  repair: Scale the Q-values within each state.
  example: the fab
  settings: [env=fab]
  rules: ["algo.policy=never_switch,myopic"]
  printed: [samw_tables, {env: fab, algo.values: raw}]
  repaired: [samw_tables, {env: fab, algo.values: scaled}]
  figure: error_against_transitions

presets: # each with what makes it quick
  rpafa_tables: &quick [seed=0, algo.max_iterations=20]
  samw_tables: *quick
  samw_at_100: *quick
  rpafa_fab_cut_short: *quick
  rpafa_flow_control_cut_short: *quick
policies: [rpafa_tables, samw_tables, samw_at_100, rpafa_fab_cut_short, rpafa_flow_control_cut_short]

claims:
  - claim: "Table I: the iteration at which SAMW-F stops"
    paper: 100
    measure: fab iterations, SAMW as printed
    within: 0.5
    assumes: [*fab]
    cause: *slow
  - claim: "Table I: the iteration at which RPAFA-2 stops"
    paper: 900
    measure: fab iterations, RPAFA-2
    within: 0.5
    assumes: [*fab, *rpafa]
    cause: *rival
  - claim: "Table I: SAMW-F's largest error after 100 iterations"
    paper: 0.10
    measure: fab error, SAMW as printed, cut short
    at_most: 0.10
    assumes: [*fab]
    cause: *slow
    why: Scaled ones give {fab error, SAMW, scaled (ours), cut short}.
  - claim: "Table I: RPAFA-2's largest error after 900 iterations"
    paper: 0.09
    measure: fab error, RPAFA-2, cut short
    at_most: 0.09
    assumes: [*fab, *rpafa]
  - claim: "Table I: SAMW-F stops sooner than RPAFA-2"
    paper: sooner
    measure: fab speed-up, SAMW as printed
    unit: times as fast
    at_least: 1
    assumes: [*fab, *rpafa]
  - claim: "Table I: by this factor"
    paper: 17
    measure: fab speed-up, SAMW as printed
    within: 0.25
    assumes: [*fab, *rpafa]
    cause: *rival
  - claim: "Table II: the iteration at which SAMW-D stops"
    paper: 100
    measure: flow_control iterations, SAMW as printed
    within: 0.5
    assumes: [*flow]
    cause: *slow
  - claim: "Table II: the iteration at which RPAFA-2 stops"
    paper: 220
    measure: flow_control iterations, RPAFA-2
    within: 0.5
    assumes: [*flow, *rpafa]
    cause: *rival
  - claim: "Table II: SAMW-D stops sooner than RPAFA-2"
    paper: sooner
    measure: flow_control speed-up, SAMW as printed
    unit: times as fast
    at_least: 1
    assumes: [*flow, *rpafa]
  - claim: "Table II: by this factor"
    paper: 9.5
    measure: flow_control speed-up, SAMW as printed
    within: 0.25
    assumes: [*flow, *rpafa]
    cause: *rival
  - claim: "Figure 2: the values that SAMW-D reaches"
    paper: a plot only
    measure: flow_control error, SAMW as printed
    unit: largest error
    assumes: [*flow]
    why: The paper prints no number.

beyond:
  - claim: "Scaled Q-values on the fab: the largest error after 100 iterations"
    paper: 0.10
    measure: fab error, SAMW, scaled (ours), cut short
    at_most: 0.10
  - claim: "The same on flow control, at the stopping rule"
    paper: a plot only
    measure: flow_control error, SAMW, scaled (ours)
  - claim: Scaled Q-values stop sooner than our RPAFA-2, on the fab
    paper: sooner
    measure: fab speed-up, SAMW, scaled (ours)
    unit: times as fast
    at_least: 1
  - claim: The same on flow control
    paper: sooner
    measure: flow_control speed-up, SAMW, scaled (ours)
    unit: times as fast
    at_least: 1
