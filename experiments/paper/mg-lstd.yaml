# Forootani and others: multi-trajectory greedy LSTD
title: A least-squares temporal difference based method for solving resource allocation problems
source: Forootani, Tipaldi, Ghaniee Zarch, Liuzza and Glielmo (2020).
minutes: 3
notes:
  - Algorithm 2's weight 1/(s+1) restarts with each trajectory, though the text says that the sums carry over. Under the formula the weights depend mostly on the last trajectory, and so on the seed. The figures follow the text, and the claims give both readings.

assumptions:
  - &starts uniform starting states and initial weights of zero
  - &walk a start and a length for LSTD's trajectory
  - &horizon a horizon of 1,000 steps from an empty system
  - &carried sums carried across trajectories
  - &ranges our own range of settings
  - &rule our choice of LSTD's policy

causes:
  - &weights The printed weights do not come out of the printed model. Those of Example 6.2 are also far from the exact values of their policies, where ours are close.
  - &damping A large sigma or weighting matrix shortens the steps, so those runs end before their weights have arrived.
  - &optimism Taking the best of several sampled successors inflates the weights, so their norm says little about the policy.
  - &exact Value iteration solves Example 6.3 in seconds, with a proved error.

overview:
  purpose: Pricing a pool of resources, with a linear value function
  works: On most seeds. On the others it settles on a poor price.
  repair: Carry the sums across trajectories, as its text says and its formula does not.
  example: Example 6.3
  settings: [experiment=bdp_example_6_3_exact]
  quick: [env.resources=5]
  rules: ["algo.policy=switch_once,always_c1,always_c2,occupancy"]
  printed: [bdp_example_6_3, {algo.averaging: per_trajectory}]
  repaired: [bdp_example_6_3, {algo.averaging: cumulative}]
  figure: figure_6

presets: # each with what makes it quick
  bdp_example_6_3: [seed=0, env.resources=5, algo.trajectories=5, algo.length=1000]
  bdp_richer_features: [env.resources=5, algo=alp, algo.features=quadratic]
  bdp_example_6_3_rules: [env.resources=5, algo.length=5000]
  bdp_example_6_3_exact: [env.resources=5]
  bdp_example_6_1: [seed=0, algo.trajectories=5]
  bdp_example_6_2: [seed=0, algo.length=5000]
  bdp_figure_10: [seed=0, algo.trajectories=2, "algo.initial=0,100"]
  bdp_figure_11: [seed=0, algo.trajectories=2, "algo.weighting=1,10"]
  bdp_figure_12: [seed=0, algo.trajectories=2, "algo.sigma=0.01,1"]
  bdp_figure_13: [seed=0, algo.trajectories=2, algo.sigma=1, algo.weighting=10]
  bdp_figure_14: [seed=0, algo.length=6000]
  bdp_figure_15: [seed=0, algo.trajectories=2]
policies: [bdp_example_6_1, bdp_example_6_2, bdp_example_6_3, bdp_example_6_3_rules]

claims:
  - claim: "Table 1: the numbers of states"
    paper: [66, 1771, 53130, 230230, 316251, 3478761]
    measure: state_counts
    within: 0
  - claim: "Example 6.1: the weights"
    paper: [725.63, 3.84, 5.02, 2.55]
    measure: weights_6.1_per_trajectory
    within: 0.1
    assumes: [*starts]
    cause: *weights
    why: With the sums carried over they are {weights_6.1_cumulative}.
  - claim: "Example 6.2: the weights of policy 1"
    paper: [661.47, 6.70, 6.30, 2.86]
    measure: weights_6.2_cycle
    within: 0.1
    assumes: [*walk]
    cause: *weights
    why: This policy is worth {value_6.2_cycle} from the empty system, and the first weight should be near that.
  - claim: "Example 6.2: the weights of policy 2"
    paper: [682.23, 6.39, 6.80, 2.28]
    measure: weights_6.2_random
    within: 0.1
    assumes: [*walk]
    cause: *weights
    why: This policy is worth {value_6.2_random} from the empty system, and the first weight should be near that.
  - claim: "Example 6.2: the weights of policy 3"
    paper: [678.30, 6.02, 3.11, 2.07]
    measure: weights_6.2_always_c1
    within: 0.1
    assumes: [*walk]
    cause: *weights
    why: This policy is worth {value_6.2_always_c1} from the empty system, and the first weight should be near that.
  - claim: "Example 6.2: the weights of policy 4"
    paper: [606.29, 7.95, 2.44, 1.27]
    measure: weights_6.2_occupancy
    within: 0.1
    assumes: [*walk]
    cause: *weights
    why: This policy is worth {value_6.2_occupancy} from the empty system, and the first weight should be near that.
  - claim: "Example 6.3: the weights"
    paper: [3735.7, 12.52, 2.64, 1.6, 8.36]
    measure: weights_6.3_per_trajectory
    within: 0.1
    assumes: [*starts]
    cause: *weights
    why: With the sums carried over they are {weights_6.3_cumulative}.
  - claim: "Table 2: MG-LSTD's mean revenue"
    paper: 45378
    measure: revenue_4_cumulative
    assumes: [*horizon]
    why: The paper gives no horizon.
  - claim: "Table 2, Figure 4: MG-LSTD earns more than the four rules"
    paper: 0.37% more than the best
    measure: lead_4_cumulative
    unit: "% more"
    at_least: 0.01
    assumes: [*carried, *starts, *horizon]
    note: If the sums restart, as in the formula, we measure {lead_4_per_trajectory}.
  - claim: "Figure 5: it still does when each policy adds its own fitted value"
    paper: clearly more
    measure: lead_5_cumulative
    unit: "% more"
    at_least: 0.01
    assumes: [*carried, *starts, *horizon]
    note: If the sums restart, as in the formula, we measure {lead_5_per_trajectory}.
  - claim: "Table 3: MG-LSTD's mean revenue"
    paper: 322070
    measure: revenue_6_cumulative
    assumes: [*horizon]
    why: The paper gives no horizon.
  - claim: "Table 3, Figure 6: MG-LSTD earns more than the four rules"
    paper: 13% more than the best
    measure: lead_6_cumulative
    unit: "% more"
    at_least: 0.01
    assumes: [*carried, *starts, *horizon]
    note: If the sums restart, as in the formula, we measure {lead_6_per_trajectory}.
  - claim: "Figure 7: MG-LSTD offers c2 more often than the rules do"
    paper: more often
    measure: extra_share_of_c2_cumulative
    unit: more, as a share of steps
    at_least: 0.01
    assumes: [*carried, *starts]
    note: If the sums restart, as in the formula, we measure {extra_share_of_c2_per_trajectory}.
  - claim: "Figure 8: MG-LSTD never offers c3"
    paper: never
    measure: share_of_c3_cumulative
    unit: of steps
    at_most: 0
    assumes: [*carried, *starts]
    note: If the sums restart, as in the formula, we measure {share_of_c3_per_trajectory}.
  - claim: "Figure 9: MG-LSTD earns more than pricing by inverse death rate"
    paper: more
    measure: lead_9_cumulative
    unit: "% more"
    at_least: 0.01
    assumes: [*carried, *starts, *horizon, chances in proportion to 1 / death rate]
    note: If the sums restart, as in the formula, we measure {lead_9_per_trajectory}.
  - claim: Exact methods cannot be applied to Example 6.3
    paper: infeasible
    measure: exact_seconds
    unit: seconds
    at_least: 3600
    cause: *exact
  - claim: "Figure 10: the final weights do not depend on the initial ones"
    paper: the same
    measure: spread_10
    unit: "% spread in norm"
    at_most: 5
    assumes: [*carried, *ranges]
    why: The runs end at norms of {norms_10}.
  - claim: "Figure 11: nor on the weighting matrix"
    paper: the same
    measure: spread_11
    unit: "% spread in norm"
    at_most: 5
    assumes: [*carried, *ranges]
    cause: *damping
    why: The runs end at norms of {norms_11}.
  - claim: "Figure 12: nor on sigma"
    paper: the same
    measure: spread_12
    unit: "% spread in norm"
    at_most: 5
    assumes: [*carried, *ranges]
    cause: *damping
    why: The runs end at norms of {norms_12}.
  - claim: "Figure 13: nor on all three together"
    paper: the same
    measure: spread_13
    unit: "% spread in norm"
    at_most: 5
    assumes: [*carried, *ranges]
    cause: *damping
    why: The runs end at norms of {norms_13}.
  - claim: "Figure 14: MG-LSTD settles later than LSTD (for a random price; for always c1)"
    paper: later
    measure: settling_ratio
    unit: times the iterations
    at_least: 1
    assumes: [*carried, *rule]
  - claim: "Figure 14: MG-LSTD's weights have the larger norm"
    paper: larger
    measure: norm_ratio
    unit: times the norm
    at_least: 1
    assumes: [*carried, *rule]
  - claim: "Section 6.1: the larger norm shows the better policy"
    paper: better
    measure: value_ratio
    unit: times the true value
    at_least: 1
    assumes: [*carried, *rule]
    cause: *optimism
  - claim: "Figure 15: the weights depend on the rates"
    paper: they differ
    measure: rate_sensitivity
    unit: "% change in the weight that moves most"
    at_least: 1
    assumes: [*carried]

beyond:
  - claim: "Richer features on Example 6.3: the least gap"
    paper: not tried
    measure: richer_gap
    unit: "% below optimal"
