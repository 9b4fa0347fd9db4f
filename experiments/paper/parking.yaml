# He, Fu and Marcus: two-timescale policy gradients
title: A two-timescale simulation-based gradient algorithm for weighted cost Markov decision processes
source: He, Fu and Marcus.
minutes: 1.5
notes:
  - The paper's own estimator is called literal here, and Marbach's unbiased. Every cost is that of the hard threshold at theta, as the paper's exact costs are.

assumptions:
  - &minus a minus sign in place of the printed plus

causes:
  - &bias The paper's estimator is biased. Its mean vanishes at theta = {literal_rest}, so that is where the runs end. Marbach's, which it sets out to correct, matches the exact gradient.

overview:
  purpose: Policy gradients for a process that ends
  works: No. It climbs the cost, and with the sign mended its estimator is biased.
  repair: A minus sign, and Marbach's estimator.
  example: parking
  settings: [env=parking]
  rules: [algo.policy=threshold, "algo.parameter=range(5,101,5)"]
  printed: [parking_printed_sign, {}]
  repaired: [parking_figure_4, {algo.estimator: unbiased}]
  figure: estimators

presets: # each with what makes it quick
  parking_figure_3: &two_seeds ["seed=0,1", algo.epochs=20000]
  parking_figure_2: *two_seeds
  parking_figure_4: *two_seeds
  parking_figure_2_gains: &one_run [seed=0, algo.epochs=20000, algo.a=5, algo.c=0.6]
  parking_figure_2_decays: *one_run
  parking_figure_3_gains: *one_run
  parking_figure_3_decays: *one_run
  parking_figure_4_gains: *one_run
  parking_figure_4_decays: *one_run
  parking_printed_sign: *one_run

claims:
  - claim: The optimal threshold
    paper: 35
    measure: best_threshold
    within: 0
  - claim: The optimal cost
    paper: 35.7639
    measure: best_cost
    within: 0.00001
  - claim: The cost at the starting threshold, 100
    paper: 81.7045
    measure: cost_at_100
    within: 0.00001
  - claim: The two-timescale update as printed, with a plus sign, nears the optimal cost
    paper: 35.77
    measure: printed_sign_cost
    within: 0.05
    cause: The update has a plus sign, so it climbs the cost. That is probably a misprint.
  - claim: The paper's corrected estimator is unbiased
    paper: unbiased
    measure: literal_standard_errors
    unit: standard errors off, at worst
    at_most: 4
    cause: *bias
  - claim: Marbach's estimator needs that correction
    paper: it matches the gradient less well
    measure: unbiased_standard_errors
    unit: standard errors off, at worst
    at_least: 4
    assumes: [our reading of a damaged subscript in equation 13]
    cause: *bias
  - claim: "Regenerative updates: the final theta"
    paper: 37.34
    measure: theta_2_literal
    within: 0.05
    assumes: [*minus]
    cause: *bias
  - claim: "Regenerative updates: the final cost"
    paper: 35.89
    measure: cost_2_literal
    within: 0.005
    assumes: [*minus]
    cause: *bias
  - claim: "Regenerative updates: the cost after a million epochs"
    paper: near optimal
    measure: early_2_literal
    unit: "% above optimal"
    at_most: 5
    assumes: [*minus]
    cause: *bias
  - claim: "Every-update: the final theta"
    paper: 37.12
    measure: theta_3_literal
    within: 0.05
    assumes: [*minus]
    cause: *bias
  - claim: "Every-update: the final cost"
    paper: 35.82
    measure: cost_3_literal
    within: 0.005
    assumes: [*minus]
    cause: *bias
  - claim: "Every-update: the cost after a million epochs"
    paper: near optimal
    measure: early_3_literal
    unit: "% above optimal"
    at_most: 5
    assumes: [*minus]
    cause: *bias
  - claim: "Two timescales: the final theta"
    paper: 36.37
    measure: theta_4_literal
    within: 0.05
    assumes: [*minus]
    cause: *bias
  - claim: "Two timescales: the final cost"
    paper: 35.77
    measure: cost_4_literal
    within: 0.005
    assumes: [*minus]
    cause: *bias
  - claim: "Two timescales: the cost after a million epochs"
    paper: near optimal
    measure: early_4_literal
    unit: "% above optimal"
    at_most: 5
    assumes: [*minus]
    cause: *bias

beyond:
  - claim: "Regenerative updates, with Marbach's estimator: the final theta"
    paper: 37.34
    measure: theta_2_unbiased
    within: 0.05
  - claim: "Regenerative updates, with Marbach's estimator: the final cost"
    paper: 35.89
    measure: cost_2_unbiased
    within: 0.005
  - claim: "Regenerative updates, with Marbach's estimator: the cost after a million epochs"
    paper: near optimal
    measure: early_2_unbiased
    unit: "% above optimal"
    at_most: 5
  - claim: "Every-update, with Marbach's estimator: the final theta"
    paper: 37.12
    measure: theta_3_unbiased
    within: 0.05
  - claim: "Every-update, with Marbach's estimator: the final cost"
    paper: 35.82
    measure: cost_3_unbiased
    within: 0.005
  - claim: "Every-update, with Marbach's estimator: the cost after a million epochs"
    paper: near optimal
    measure: early_3_unbiased
    unit: "% above optimal"
    at_most: 5
  - claim: "The same with c = 0.602, in case 0.662 is a misprint: the final theta"
    paper: 37.12
    measure: theta_3_unbiased_other_c
    within: 0.05
  - claim: "The same with c = 0.602, in case 0.662 is a misprint: the final cost"
    paper: 35.82
    measure: cost_3_unbiased_other_c
    within: 0.005
  - claim: "Two timescales, with Marbach's estimator: the final theta"
    paper: 36.37
    measure: theta_4_unbiased
    within: 0.05
  - claim: "Two timescales, with Marbach's estimator: the final cost"
    paper: 35.77
    measure: cost_4_unbiased
    within: 0.005
  - claim: "Two timescales, with Marbach's estimator: the cost after a million epochs"
    paper: near optimal
    measure: early_4_unbiased
    unit: "% above optimal"
    at_most: 5
