# Nascimento and Powell: learning concave slopes
title: An optimal ADP algorithm for a high-dimensional stochastic control problem
source: Nascimento and Powell.
notes:
  - Instances 5 and 6 have their two prices swapped; as printed, almost nothing is worth buying. SPAR has harmonic steps, and "SPAR as printed" has 1/N steps and the paper's price projection.
  - Gaps are measured on 100,000 continuous paths (10,000 at checkpoints) against the exact policy on a grid of 0.01, with one seed a cell.

presets: # each with what makes it quick
  spar_exact: ["env.instance=1,3", env.price_step=0.25]
  spar_table_2: &quick
    ["env.instance=1,3", env.price_step=1, env.reference_step=0.25, algo.iterations=2000, eval.paths=500, eval.checkpoints=2]
  spar_rtdp_table_2: *quick
  spar_as_printed: *quick
  spar_figure_3: [env.price_step=1, env.reference_step=0.25, eval.paths=500]

claims:
  - claim: "Table I: the numbers of states"
    paper: [580000, 580000, 4114800, 4114800, 1608000, 1608000]
    measure: states
    why: No price grid gives the printed counts.
  - claim: Uniform exploration never gets within 10%
    paper: never
    measure: uniform
    unit: "% at best"
    at_least: 10
  - claim: "Table II: SPAR gets within 1% on every instance, with harmonic steps"
    paper: 1%
    measure: default
    unit: "% at best"
    at_most: 1
  - claim: "Table II: the same as printed"
    paper: 1%
    measure: printed
    unit: "% at best"
    at_most: 1
    why: &steps Steps of 1/N forget the start from zero slowly.
  - claim: "Table II: SPAR gets within 0.1% on instances 3 and 4, with harmonic steps"
    paper: 0.1%
    measure: default_3_4
    unit: "% at best"
    at_most: 0.1
  - claim: "Table II: the same as printed"
    paper: 0.1%
    measure: printed_3_4
    unit: "% at best"
    at_most: 0.1
    why: *steps
  - claim: "Table II: SPAR gets within 0.01% on instances 1 and 2"
    paper: 0.01%
    measure: default_1_2
    unit: "% at best"
    at_most: 0.01
    why: On the paper's 800 paths the gap has a standard error near 0.3 points, so such levels are noise.
  - claim: "Table II: SPAR gets within 0.001% on instances 5 and 6"
    paper: 0.001%
    measure: default_5_6
    unit: "% at best"
    at_most: 0.001
    why: Two million iterations are too few, and 800 paths could not show such a level.
  - claim: "Table II: SPAR reaches the levels sooner than Batch"
    paper: in all but 3 cells
    measure: batch_wins
    unit: cells go to Batch
    at_most: 3
    why: Updating every slope costs little in compiled code, and learns far more from a path.
  - claim: "Table II: SPAR reaches the levels sooner than RTDP"
    paper: in every cell
    measure: rtdp_wins
    unit: cells go to RTDP
    at_most: 0
    why: Expected slopes reach accuracies that sampled ones never do.
  - claim: "Table II: exact dynamic programming takes hours"
    paper: 6,842 to 24,150 seconds
    measure: exact_seconds
    unit: seconds
    at_least: 3600
    why: A recursion on slopes is one matrix product a stage.
  - claim: "Table II: SPAR reaches 1% in less time than the exact method needs on the fine grid"
    paper: hundreds of times less
    measure: exact_to_spar
    unit: times less
    at_least: 1
    why: A recursion on slopes is one matrix product a stage.
  - claim: "Figure 3: on the same grid SPAR's time is competitive with the exact method's"
    paper: competitive
    measure: same_grid_time
    unit: times as long, at best
    at_most: 2
    why: The exact method is both quicker and more accurate at every step size.
  - claim: "Figure 3: on a coarse grid SPAR's policy is better than the exact method's"
    paper: better
    measure: coarse_grid_ratio
    unit: times the gap
    at_most: 1
    why: The exact policy is compared with unrounded prices too, so a coarse grid costs it little.
