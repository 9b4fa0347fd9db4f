# Nascimento and Powell: learning concave slopes
title: An optimal ADP algorithm for a high-dimensional stochastic control problem
source: Nascimento and Powell.
minutes: 5
notes:
  - SPAR, Batch and Uniform take steps of 1/N. They and RTDP keep the slopes rising with the price, except on instances 3 and 4. SPAR and Uniform make the paper's two million iterations. Batch and RTDP stop once they have run for about as long, which is enough to decide the race.
  - A gap is the mean shortfall from the exact policy on a grid of 0.01, over 20,000 continuous paths (2,000 at checkpoints).

assumptions:
  - &model a capacity of 400, limits on the prices and our formulas for the projections
  - &altered a guess at instance 2's energy price, and the two prices of instances 5 and 6 swapped
  - &gap the true gap, not one from 800 paths
  - &code times from our code, which are not the paper's
  - &stopped rivals stopped after about SPAR's time, not at two million iterations

causes:
  - &noise The paper judges by a mean over 800 paths, which may pass such a level by chance. The true gaps do not reach it.
  - &steps Steps of 1/N are slow to forget the start from zero. Longer ones reach this level.
  - &exact An exact recursion on the slopes takes seconds, and loses almost nothing on a coarse grid. The paper's exact method took hours.

overview:
  purpose: Buying and storing an asset, from sampled prices
  works: To about 1%. But a newsvendor's rule does better on this example, and the exact method is quicker.
  repair: Longer steps, and no order among prices.
  example: forward contracts, instance 1
  settings: [env=forward_contracts, env.instance=1, env.reference_step=0.01, eval.paths=20000]
  quick: [env.price_step=1, env.reference_step=0.25, eval.paths=500]
  rules: ["algo.policy=newsvendor"]
  printed: [spar_table_2-1, {algo: printed/spar}]
  repaired: [spar_table_2-1, {algo: spar}]
  figure: figure_3

presets: # each with what makes it quick
  spar_table_2-5: &quick
    [seed=0, env.price_step=1, env.reference_step=0.25, algo.iterations=2000, eval.paths=500, eval.checkpoints=2]
  spar_table_2-1: *quick
  spar_table_2-6: *quick
  spar_table_2-2: *quick
  spar_table_2-3: *quick
  spar_table_2-4: *quick
  spar_figure_3: &figure_3 [seed=0, env.price_step=1, env.reference_step=0.25, eval.paths=500]
  spar_figure_3-coarse: *figure_3
  spar_exact: [env.price_step=0.25]
settings:
  spar_table_2-1: [env.instance=1]
  spar_table_2-2: [env.instance=2]
  spar_table_2-3: [env.instance=3, algo.monotone=false, &whole "algo=printed/spar,racing/spar_batch,printed/spar_rtdp,printed/spar_uniform,spar"]
  spar_table_2-4: [env.instance=4, algo.monotone=false, *whole]
  spar_table_2-5: [env.instance=5]
  spar_table_2-6: [env.instance=6]
  spar_figure_3-coarse: [env.price_step=1, "seed=range(5)"]

claims:
  - claim: "Table I: the numbers of states"
    paper: [580000, 580000, 4114800, 4114800, 1608000, 1608000]
    measure: states
    assumes: [*model]
    why: The paper does not give its grids.
  - claim: Uniform exploration never gets within 10%
    paper: never
    measure: best, Uniform
    unit: "% at best"
    at_least: 10
    assumes: &all [*model, *altered, *gap]
  - claim: "Table II: SPAR gets within 1% on every instance"
    paper: 1%
    measure: best, SPAR
    unit: "% at best"
    at_most: 1
    assumes: *all
  - claim: "Table II: SPAR gets within 0.01% on instances 1 and 2"
    paper: 0.01%
    measure: best 1 and 2, SPAR
    unit: "% at best"
    at_most: 0.01
    assumes: *all
    cause: *noise
  - claim: "Table II: SPAR gets within 0.1% on instances 3 and 4"
    paper: 0.1%
    measure: best 3 and 4, SPAR
    unit: "% at best"
    at_most: 0.1
    assumes: [*model, *gap]
    cause: *steps
  - claim: "Table II: SPAR gets within 0.001% on instances 5 and 6"
    paper: 0.001%
    measure: best 5 and 6, SPAR
    unit: "% at best"
    at_most: 0.001
    assumes: *all
    cause: *noise
  - claim: "Table II: SPAR reaches most of its levels sooner than Batch"
    paper: sooner
    measure: lead over Batch
    unit: more cells won than lost
    at_least: 1
    assumes: [*model, *altered, *gap, *code, *stopped]
    note: "Cells that Batch reaches first: {lost to Batch}."
  - claim: "Table II: SPAR reaches most of its levels sooner than RTDP"
    paper: sooner
    measure: lead over RTDP
    unit: more cells won than lost
    at_least: 1
    assumes: [*model, *altered, *gap, *code, *stopped]
    note: "Cells that RTDP reaches first: {lost to RTDP}."
  - claim: "Table II: exact dynamic programming takes hours"
    paper: 6,842 to 24,150 seconds
    measure: exact_seconds
    unit: seconds
    at_least: 3600
    assumes: [*model, *code, a recursion on slopes]
    cause: *exact
  - claim: "Table II: SPAR reaches 1% hundreds of times sooner than the exact method finishes"
    paper: 258 to 27,680 times
    measure: exact over SPAR
    unit: times sooner
    at_least: 100
    assumes: [*model, *altered, *gap, *code, a recursion on slopes]
    cause: *exact
  - claim: "Figure 3: on a coarse grid SPAR's time is competitive with the exact method's"
    paper: competitive
    measure: coarse_time_ratio
    unit: times as long
    at_most: 2
    assumes: [*model, *altered, *code, a recursion on slopes]
    cause: *exact
  - claim: "Figure 3: on a coarse grid SPAR's policy is better than the exact method's"
    paper: better
    measure: coarse_gap_ratio
    unit: times the gap
    at_most: 1
    assumes: *all
    cause: *exact
    why: On a grid of 1 our exact policy loses only {coarse_exact_gap}%.

beyond:
  - claim: "Steps of 25 / (24 + N), and no order among prices: within 1% on every instance"
    paper: 1%
    measure: best, SPAR with our steps
    unit: "% at best"
    at_most: 1
  - claim: "Steps of 25 / (24 + N), and no order among prices: within 0.01% on instances 1 and 2"
    paper: 0.01%
    measure: best 1 and 2, SPAR with our steps
    unit: "% at best"
    at_most: 0.01
  - claim: "Steps of 25 / (24 + N), and no order among prices: within 0.1% on instances 3 and 4"
    paper: 0.1%
    measure: best 3 and 4, SPAR with our steps
    unit: "% at best"
    at_most: 0.1
  - claim: "Steps of 25 / (24 + N), and no order among prices: within 0.001% on instances 5 and 6"
    paper: 0.001%
    measure: best 5 and 6, SPAR with our steps
    unit: "% at best"
    at_most: 0.001
