# Forootani and others: multi-trajectory greedy LSTD
title: A least-squares temporal difference based method for solving resource allocation problems
source: Forootani, Tipaldi, Ghaniee Zarch, Liuzza and Glielmo (2020).
notes:
  - The paper gives no horizon for its revenue experiments, and no legible settings for Figures 10 to 14. Ours are in the captions and legends.

presets: # each with what makes it quick
  bdp_example_6_1: [seed=0, algo.trajectories=5]
  bdp_example_6_2: [algo.length=5000]
  bdp_example_6_3: [seed=0, env.resources=5, algo.trajectories=5, algo.length=1000]
  bdp_example_6_3_rules: [env.resources=5, algo.length=5000]
  bdp_example_6_3_exact: [env.resources=5]
  bdp_richer_features: [env.resources=5, algo=alp, algo.features=quadratic]
  bdp_figure_10: [algo.trajectories=2, "algo.initial=0,100"]
  bdp_figure_11: [algo.trajectories=2, "algo.weighting=1,10"]
  bdp_figure_12: [algo.trajectories=2, "algo.sigma=0.01,1"]
  bdp_figure_13: [algo.trajectories=2, algo.sigma=1, algo.weighting=10]
  bdp_figure_14: [algo.length=6000]
  bdp_figure_15: [algo.trajectories=2]

claims:
  - claim: "Table 1: the numbers of states"
    paper: [66, 1771, 53130, 230230, 316251, 3478761]
    measure: state_counts
    within: 0
  - claim: "Example 6.1: the weights"
    paper: [725.63, 3.84, 5.02, 2.55]
    measure: weights_6.1_cumulative
    within: 0.1
    why: &weights The printed weights do not follow from the printed model, under either reading of the averaging.
  - claim: "Example 6.2: the weights of policy 1"
    paper: [661.47, 6.70, 6.30, 2.86]
    measure: weights_6.2_cycle
    within: 0.1
    why: The policy's exact value from the empty system is 608.0, far below the printed constant.
  - claim: "Example 6.2: the weights of policy 2"
    paper: [682.23, 6.39, 6.80, 2.28]
    measure: weights_6.2_random
    within: 0.1
    why: The policy's exact value from the empty system is 620.8, far below the printed constant.
  - claim: "Example 6.2: the weights of policy 3"
    paper: [678.30, 6.02, 3.11, 2.07]
    measure: weights_6.2_always_c1
    within: 0.1
    why: The policy's exact value is 776.6, and it never visits the states that would set the last two weights.
  - claim: "Example 6.2: the weights of policy 4"
    paper: [606.29, 7.95, 2.44, 1.27]
    measure: weights_6.2_occupancy
    within: 0.1
    why: The policy's exact value from the empty system is 747.5, far above the printed constant.
  - claim: "Example 6.3: the weights"
    paper: [3735.7, 12.52, 2.64, 1.6, 8.36]
    measure: weights_6.3_cumulative
    within: 0.1
    why: *weights
  - claim: "Table 2: MG-LSTD's mean revenue"
    paper: 45378
    measure: revenue_4
    why: &horizon The paper gives no horizon; ours is 1,000 steps.
  - claim: "Table 2, Figure 4: MG-LSTD earns more than the four rules"
    paper: 0.37% more than the best
    measure: lead_4
    unit: "% more"
    at_least: 0
  - claim: "Figure 5: it still does when each policy adds its own fitted value"
    paper: clearly more
    measure: lead_5
    unit: "% more"
    at_least: 0
  - claim: "Table 3: MG-LSTD's mean revenue"
    paper: 322070
    measure: revenue_6
    why: *horizon
  - claim: "Table 3, Figure 6: MG-LSTD earns more than the four rules"
    paper: 13% more than the best
    measure: lead_6
    unit: "% more"
    at_least: 0
  - claim: "Figure 7: MG-LSTD offers c2 more often than the rules do"
    paper: more often
    measure: extra_share_of_c2
    unit: more, as a share of steps
    at_least: 0.01
  - claim: "Figure 8: MG-LSTD never offers c3"
    paper: never
    measure: share_of_c3
    unit: of steps
    at_most: 0
  - claim: "Figure 9: MG-LSTD earns more than pricing by inverse death rate"
    paper: more
    measure: lead_9
    unit: "% more"
    at_least: 0
  - claim: Exact methods cannot be applied to Example 6.3
    paper: infeasible
    measure: exact_seconds
    unit: seconds
    at_least: 3600
    why: The expectation factorises over prices, so value iteration needs no matrix.
  - claim: "Figure 10: the final weights do not depend on the initial ones"
    paper: the same
    measure: spread_10
    unit: "% spread in norm"
    at_most: 5
  - claim: "Figure 11: nor on the weighting matrix"
    paper: the same
    measure: spread_11
    unit: "% spread in norm"
    at_most: 5
    why: &damped The runs agree while sigma times S is at most 0.1. From 1 on, 300,000 steps are too few. The paper's own settings are not legible.
  - claim: "Figure 12: nor on sigma"
    paper: the same
    measure: spread_12
    unit: "% spread in norm"
    at_most: 5
    why: *damped
  - claim: "Figure 13: nor on all three together"
    paper: the same
    measure: spread_13
    unit: "% spread in norm"
    at_most: 5
    why: *damped
  - claim: "Figure 14: LSTD settles sooner than MG-LSTD (for a random price; for always c1)"
    paper: sooner
    measure: settling_ratio
    unit: times the iterations
    at_most: 1
    why: It depends on the policy that LSTD evaluates, which the paper does not name.
  - claim: "Figure 14: MG-LSTD's weights have the larger norm"
    paper: larger
    measure: norm_ratio
    unit: times the norm
    at_least: 1
  - claim: "Section 6.1: the larger norm shows the better policy"
    paper: better
    measure: value_ratio
    unit: times the true value
    at_least: 1
    why: Taking the best of sampled successors inflates the weights. Always c1 has the smaller norm and is optimal here.
  - claim: "Figure 15: the weights depend on the rates"
    paper: they differ
    measure: rate_sensitivity
    unit: "% change in norm"
    at_least: 1
    why: The rates that change belong to prices that the learned policy seldom offers.
