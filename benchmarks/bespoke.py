"""Compiled loops written for one environment each: the price of generality is measured on these."""

import numpy as np

from adprun.assets.slope_updates import restore_concavity
from adprun.assets.trading import sample_slope, trade
from adprun.compiling.loops import compiled
from adprun.compiling.streams import uniform


@compiled
def pricing_returns(rates, offered, discount, steps, rng, held, totals):
    for path in range(len(totals)):
        held[:] = 0
        total, weight, used = 0.0, 1.0, 0
        for _ in range(steps):
            open_class, used = offered if used < rates.resources else -1, 0
            for j in range(len(held)):
                total += weight * rates.prices[j] * held[j]
                draw = uniform(rng)
                arrives = (j == open_class) & (draw < rates.birth[j])
                held[j] += arrives - ((held[j] > 0) & (draw >= 1 - rates.death[j]))
                used += held[j]
            weight *= discount
        totals[path] = total


@compiled
def parking_two_timescale(spaces, p_free, garage, epochs, rng):
    theta, space, scores, pending, mass, updates, threshold = 100.0, -1, 0.0, 0.0, 0.0, 1, 22.0
    for epoch in range(1, epochs + 1):
        term = 0.0
        if space < 0:
            space, scores = spaces + 1, 0.0
        elif space == 0:
            term = garage * scores
        elif uniform(rng) < p_free:
            q = 1 / (1 + np.exp(space - theta))
            term, scores = q * space * (1 - q + scores), scores - q
            space = 0 if uniform(rng) < q else space
        size, space = 20 * epoch**-0.602, space - 1
        pending, mass = pending + size * term, mass + size
        if mass >= threshold:
            theta, pending, mass, updates = theta - pending, 0.0, 0.0, updates + 1
            threshold = 22 * updates**-0.547
    return theta


@compiled
def flow_control_critic(keep, alias, reward, cumulative, worth, earlier, sweeps, rng):
    """SAMW's critic on (states, actions, states) alias tables. The actor's cost is left out."""
    states, actions = worth.shape
    for _ in range(sweeps):
        for pair in range(states * actions):
            earlier[pair // actions, pair % actions] = worth[pair // actions, pair % actions]
        for state in range(states):
            for action in range(actions):
                draw = uniform(rng) * states
                own = int(draw)
                other = alias[state, action, own]
                after = own if draw - own < keep[state, action, own] else other
                draw, then = uniform(rng), 0
                for k in range(actions - 1):
                    then += draw >= cumulative[after, k]
                target = reward[after] + 0.9 * earlier[after, then]
                worth[state, action] += 0.1 * (target - worth[state, action])


@compiled
def forward_spar(slopes, visits, step, prices, energy, demand):
    stages, nodes, top = slopes.shape
    for path in range(len(prices)):
        held, node = 0, min(int(prices[path, 0] / step + 0.5), nodes - 1)
        for t in range(stages):
            row, then = slopes[t, node], min(int(prices[path, t + 1] / step + 0.5), nodes - 1)
            held += trade(row, True, held, prices[path, t], 0.0, 0, top)[1]
            visits[t, node, held] += 1
            size = 25 / (24 + visits[t, node, held])
            low = max(held - 1, 0)
            high = min(held, top - 1)
            for k in range(low, high + 1):
                target = energy[path] * (demand[path] > k)
                if t + 1 < stages:
                    target = sample_slope(
                        slopes[t + 1, then], k + 1, prices[path, t + 1], 0.0, 0, top
                    )
                row[k] += size * (target - row[k])
            restore_concavity(row, low, high)
            node = then
