# He, Fu and Marcus: two-timescale policy gradients
title: A two-timescale simulation-based gradient algorithm for weighted cost Markov decision processes
source: He, Fu and Marcus.
notes:
  - The runs subtract the gradient; the paper prints a plus sign. Its own estimator is called literal here, and Marbach's unbiased.

presets: # each with what makes it quick
  parking_figure_2: &two_seeds ["seed=0,1", algo.epochs=20000]
  parking_figure_2_gains: &one_run [seed=0, algo.epochs=20000, algo.a=5, algo.c=0.6]
  parking_figure_2_decays: *one_run
  parking_figure_3: *two_seeds
  parking_figure_3_gains: *one_run
  parking_figure_3_decays: *one_run
  parking_figure_4: *two_seeds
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
  - claim: The update as printed, with a plus sign, nears the optimal cost
    paper: 35.77
    measure: printed_sign_cost
    within: 0.05
    why: Adding the gradient climbs the cost.
  - claim: The paper's corrected estimator is unbiased
    paper: unbiased
    measure: literal_standard_errors
    unit: standard errors off, at worst
    at_most: 4
    why: Its extra term gives the restart state the value of a whole cycle instead of 0.
  - claim: Marbach's estimator needs that correction
    paper: it matches the gradient less well
    measure: unbiased_standard_errors
    unit: standard errors off, at worst
    at_least: 4
    why: It already matches the exact gradient.
  - claim: "Regenerative updates: the final theta, with the paper's estimator"
    paper: 37.34
    measure: theta_2_literal
    within: 0.05
    why: &bias The estimator's bias moves the resting point to 26.3.
  - claim: "Regenerative updates: the final theta, with Marbach's"
    paper: 37.34
    measure: theta_2_unbiased
    within: 0.05
  - claim: "Every-step updates: the final theta, with the paper's estimator"
    paper: 37.12
    measure: theta_3_literal
    within: 0.05
    why: *bias
  - claim: "Every-step updates: the final theta, with Marbach's"
    paper: 37.12
    measure: theta_3_unbiased
    within: 0.05
    why: &slow With the printed c = 0.662 the steps shrink too fast.
  - claim: "Every-step updates: the same with c = 0.602, in case 0.662 is a misprint"
    paper: 37.12
    measure: theta_3_unbiased_other_c
    within: 0.05
  - claim: "Two timescales: the final theta, with the paper's estimator"
    paper: 36.37
    measure: theta_4_literal
    within: 0.05
    why: *bias
  - claim: "Two timescales: the final theta, with Marbach's"
    paper: 36.37
    measure: theta_4_unbiased
    within: 0.05
  - claim: The learned sigmoid policy's final cost
    paper: 35.77
    measure: best_sigmoid_cost
    unit: at the best theta
    at_most: 35.78
    why: No sigmoid policy is that cheap; the printed costs must be those of a hard threshold.
  - claim: Regenerative updates are near optimal within a million epochs (Marbach's estimator)
    paper: near optimal
    measure: early_excess_2
    unit: "% above optimal"
    at_most: 5
    why: &later It gets there, but later.
  - claim: So are every-step updates
    paper: near optimal
    measure: early_excess_3
    unit: "% above optimal"
    at_most: 5
    why: *slow
  - claim: So are two-timescale updates
    paper: near optimal
    measure: early_excess_4
    unit: "% above optimal"
    at_most: 5
    why: *later
