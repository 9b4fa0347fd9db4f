# Our policies and bounds on the field's large models, beside the published figures
title: Test beds
source: Default settings for every method. Where a case has several seeds, its row shows the worst.
notes:
  - Errors are 95% intervals. Seconds are the slowest seed's, and include compiling, scoring and the bound.

quick: [seed=0, algo.effort=0.01, eval.max_states=2000, eval.bound_effort=0.05, eval.max_steps=2000]
settings: [eval.checkpoints=0, eval.baselines=false]

# A case has its own settings, and a figure for each of its table's `published` columns.
# QUICK=1 runs the first case of each table that says `quick`.
tables:
  own_models:
    caption: Models as a user states them, with no rule and no features. The files are in examples/
    settings: [algo=auto, seed=range(3)]
    published: [standard rule]
    cases:
      shelf: {settings: [env=shelf.Shelf, env.lead_time=10], figures: [5.27]}
      dual sourcing: {settings: [env=dual_sourcing.DualSourcing], figures: [27.20]}
      clinic: {settings: [env=clinic.Clinic], figures: [0.527]}
      joint replenishment: {settings: [env=joint_replenishment.Replenishment], figures: [39.16]}
      Tetris: {settings: [env=tetris.Tetris], figures: [21.3]}

  simple_rules:
    caption: The shortest good rule for some of those models. Each run's folder has its text
    settings: [algo=simple_rule]
    published: [value network]
    cases:
      shelf: {settings: [env=shelf.Shelf, env.lead_time=10, seed=range(3)], figures: [4.993]}
      dual sourcing: {settings: [env=dual_sourcing.DualSourcing], figures: [26.434]}
      clinic: {settings: [env=clinic.Clinic], figures: [0.386]}
      battery: {settings: [env=battery.Battery], figures: [203.4]}

  real_prices:
    caption: Real prices. A reference is the optimum by another method, or else a published policy's value
    settings: [algo=auto, seed=range(3)]
    published: [reference]
    cases:
      max-call 2: {settings: [env=max_call, env.assets=2], figures: [13.902]}
      max-call 5: {settings: [env=max_call], figures: [26.138 to 26.174]}
      max-call 20: {settings: [env=max_call, env.assets=20], figures: [51.549 to 51.803]}
      knock-out 4: {settings: [env=max_call, env.assets=4, env.barrier=170, env.dividend=0, env.horizon=55], figures: [43.08 (a policy)]}
      knock-out 8: {settings: [env=max_call, env.assets=8, env.barrier=170, env.dividend=0, env.horizon=55], figures: [51.28 (a policy)]}
      put: {settings: [env=american_put.RealPut], figures: [4.47781]}
      swing 5: {settings: [env=swing], figures: [13.4267]}
      swing 20: {settings: [env=swing, env.rights=20], figures: [40.5932]}
      store: {settings: [env=storage], figures: [745.708]}
      store with 3 factors: {settings: [env=storage, "env.persistence=[0.5,0.9,0.99]", "env.volatility=[0.15,0.1,0.04]"], figures: [n/a]}
      store with spikes: {settings: [env=storage, env.spike_chance=0.01], figures: [n/a]}
      store with no horizon: {settings: [env=storage, env.criterion=discounted, env.season=0], figures: [380.81]}

  fleets:
    caption: Fleets. The files are in examples/
    settings: [algo=auto]
    published: []
    cases:
      100 machines: {settings: [env=plant.Plant, env.criterion=average], figures: []}
      100 machines discounted: {settings: [env=plant.Plant], figures: []}
      1000 machines: {settings: [env=plant.Plant, env.machines=1000, env.crews=50, env.criterion=average], figures: []}
      1000 machines discounted: {settings: [env=plant.Plant, env.machines=1000, env.crews=50], figures: []}
      50 items: {settings: [env=workshop.Workshop], figures: []}
      50 items with two links: {settings: [env=workshop.Workshop, env.capacity=135, env.setups=12], figures: []}
      bandit: {settings: [env=bandit.Bandit], figures: []}

  lost_sales:
    caption: Lost sales with a lead time of 4 (Zipkin, 2008)
    quick: true
    settings: [env=lost_sales, algo=rollout_pi]
    published: [published optimum]
    cases:
      poisson p=4: {settings: [env.demand=poisson, env.penalty=4, seed=range(3)], figures: [4.73]}
      poisson p=9: {settings: [env.demand=poisson, env.penalty=9], figures: [6.84]}
      poisson p=19: {settings: [env.demand=poisson, env.penalty=19], figures: [8.89]}
      poisson p=39: {settings: [env.demand=poisson, env.penalty=39], figures: [10.79]}
      geometric p=4: {settings: [env.demand=geometric, env.penalty=4], figures: [10.61]}
      geometric p=9: {settings: [env.demand=geometric, env.penalty=9], figures: [16.58]}
      geometric p=19: {settings: [env.demand=geometric, env.penalty=19], figures: [22.95]}
      geometric p=39: {settings: [env.demand=geometric, env.penalty=39], figures: [29.36]}

  lost_sales_large:
    caption: Lost sales with long lead times. The learned costs are those of Manaf, van Jaarsveld and Basten
    settings: [env=lost_sales, algo=rollout_pi]
    published: [capped base-stock, published learner]
    cases:
      poisson p=4 L=6: {settings: [env.demand=poisson, env.penalty=4, env.lead_time=6], figures: [5.037, 4.903]}
      poisson p=4 L=8: {settings: [env.demand=poisson, env.penalty=4, env.lead_time=8], figures: [5.193, 4.987]}
      poisson p=4 L=10: {settings: [env.demand=poisson, env.penalty=4, env.lead_time=10, seed=range(3)], figures: [5.274, 5.018]}
      poisson p=19 L=6: {settings: [env.demand=poisson, env.penalty=19, env.lead_time=6], figures: [9.813, 9.818]}
      poisson p=19 L=8: {settings: [env.demand=poisson, env.penalty=19, env.lead_time=8], figures: [10.375, 10.429]}
      poisson p=19 L=10: {settings: [env.demand=poisson, env.penalty=19, env.lead_time=10], figures: [10.665, 10.728]}
      geometric p=4 L=6: {settings: [env.demand=geometric, env.penalty=4, env.lead_time=6], figures: [10.922, 10.798]}
      geometric p=4 L=8: {settings: [env.demand=geometric, env.penalty=4, env.lead_time=8], figures: [10.987, 10.897]}
      geometric p=4 L=10: {settings: [env.demand=geometric, env.penalty=4, env.lead_time=10], figures: [10.994, 10.918]}
      geometric p=19 L=6: {settings: [env.demand=geometric, env.penalty=19, env.lead_time=6], figures: [24.510, 24.479]}
      geometric p=19 L=8: {settings: [env.demand=geometric, env.penalty=19, env.lead_time=8], figures: [25.429, 25.401]}
      geometric p=19 L=10: {settings: [env.demand=geometric, env.penalty=19, env.lead_time=10], figures: [25.990, 25.997]}

  criss_cross:
    caption: The criss-cross network with endless buffers (Dai and Gluzman, 2020)
    settings: [env=queue_network, algo=auto, eval.max_steps=100000]
    published: [known optimum, PPO]
    cases:
      a=0.3 m=1.5: {settings: ["env.arrival=[0.3,0,0.3]", "env.service=[2,1.5,2]"], figures: [0.6706, 0.671]}
      a=0.3 m=1: {settings: ["env.arrival=[0.3,0,0.3]", "env.service=[2,1,2]"], figures: [0.8432, 0.844]}
      a=0.6 m=1.5: {settings: ["env.arrival=[0.6,0,0.6]", "env.service=[2,1.5,2]"], figures: [2.0836, 2.084]}
      a=0.6 m=1: {settings: ["env.arrival=[0.6,0,0.6]", "env.service=[2,1,2]", seed=range(3)], figures: [2.8288, 2.833]}
      a=0.9 m=1.5: {settings: ["env.arrival=[0.9,0,0.9]", "env.service=[2,1.5,2]"], figures: [9.97, 10.014]}
      a=0.9 m=1: {settings: ["env.arrival=[0.9,0,0.9]", "env.service=[2,1,2]"], figures: [15.228, 15.353]}

  reentrant_lines:
    caption: Re-entrant lines (Dai and Gluzman, 2020)
    settings: [env=queue_network, algo=auto, eval.max_steps=100000]
    published: [PPO, last buffer first]
    cases:
      6 classes: {line: 2, settings: [seed=range(3)], figures: [14.13 ± 0.21, 14.36]}
      9 classes: {line: 3, settings: [], figures: [23.27 ± 0.25, 23.33]}
      12 classes: {line: 4, settings: [], figures: [32.17 ± 0.56, 31.82]}
      15 classes: {line: 5, settings: [], figures: [39.30 ± 0.61, 41.50]}
      18 classes: {line: 6, settings: [], figures: [51.47 ± 0.97, 50.51]}
      21 classes: {line: 7, settings: [], figures: [55.12 ± 1.81, 60.44]}

  airlines:
    caption: Generated hub-and-spoke airline networks
    quick: true
    settings: [env=revenue_network, algo=auto]
    published: []
    cases:
      4 spokes: {settings: [env.spokes=4], figures: []}
      8 spokes: {settings: [env.spokes=8], figures: []}

  topaloglu:
    caption: The airline networks of Topaloglu (2009)
    settings: [env=revenue_network, algo=auto]
    published: [published bound, published revenue]
    cases:
      4_1.0_4.0: {file: rm_200_4_1.0_4.0.txt, settings: [seed=range(3)], figures: [20439, 20018]}
      4_1.0_8.0: {file: rm_200_4_1.0_8.0.txt, figures: [33305, 32626]}
      4_1.2_4.0: {file: rm_200_4_1.2_4.0.txt, figures: [18938, 18374]}
      4_1.2_8.0: {file: rm_200_4_1.2_8.0.txt, figures: [31737, 30852]}
      4_1.6_4.0: {file: rm_200_4_1.6_4.0.txt, figures: [16600, 15981]}
      4_1.6_8.0: {file: rm_200_4_1.6_8.0.txt, figures: [29413, 28381]}
      8_1.0_4.0: {file: rm_200_8_1.0_4.0.txt, figures: [18975, 18217]}
      8_1.0_8.0: {file: rm_200_8_1.0_8.0.txt, figures: [30490, 29453]}
      8_1.2_4.0: {file: rm_200_8_1.2_4.0.txt, figures: [17472, 16941]}
      8_1.2_8.0: {file: rm_200_8_1.2_8.0.txt, figures: [28908, 28130]}
      8_1.6_4.0: {file: rm_200_8_1.6_4.0.txt, figures: [15295, 14720]}
      8_1.6_8.0: {file: rm_200_8_1.6_8.0.txt, figures: [26661, 25701]}

  real_states:
    caption: Real states on 201 points, and rates that change with time. The files are in examples/
    settings: [algo=auto]
    published: [true optimum]
    cases:
      growth: {settings: [env=continuous.Growth], figures: [-11.292702]}
      wear: {settings: [env=continuous.Wear], figures: [72.330]}
      desk: {settings: [env=desk.Desk], figures: [79.158120]}
      saving: {settings: [env=saving.Saving], figures: [-16.8445]}
      reservoir: {settings: [env=reservoir.Reservoir], figures: [5911.4]}

  pricing:
    caption: Pricing a pool of resources, without listing the states
    settings: [env=bdp]
    published: [best fixed price]
    cases:
      Example 6.3:
        settings: [algo=tune, env.resources=50, "env.prices=[0.9,1,1.1,1.2]", "env.birth=[0.6,0.5,0.3,0.2]", "env.death=[0.2,0.2,0.4,0.4]", seed=range(3)]
        figures: [9010.41]
      ten prices:
        settings: [algo=auto, env.resources=200, "env.prices=[0.9,1,1.1,1.2,1.3,1.4,1.5,1.6,1.7,1.8]", "env.birth=[0.6,0.55,0.5,0.45,0.4,0.35,0.3,0.25,0.2,0.15]", "env.death=[0.05,0.05,0.08,0.08,0.1,0.1,0.1,0.12,0.12,0.12]"]
        figures: [24860]

  small_models:
    caption: Small models, where the gap is exact
    settings: [algo=rollout_pi]
    published: []
    cases:
      fab: {settings: [env=fab], figures: []}
      parking: {settings: [env=parking], figures: []}
      discounted queue: {settings: [env=queue, env.criterion=discounted, seed=range(3)], figures: []}
