"""The methods written plainly from their equations. Tests and benchmarks compare with these.

`draw` is any function that returns uniform numbers.
"""

import math

import numpy as np


def pricing_step(env, held, action, draw):
    after = list(held)
    for j, (birth, death) in enumerate(zip(env.birth, env.death, strict=True)):
        u = draw()
        if action == j + 1 and u < birth:
            after[j] += 1
        elif held[j] > 0 and u >= 1 - death:
            after[j] -= 1
    return after


def uniform_pricing_state(env, draw):
    free = list(range(env.resources + len(env.prices)))
    bars = sorted(free.pop(int(draw() * len(free))) for _ in env.prices)
    return (np.diff([-1, *bars]) - 1).tolist()


def multi_trajectory(
    env,
    trajectories,
    length,
    draw,
    sigma=0.01,
    weighting=None,
    initial=0.0,
    cumulative=True,
    lspe=False,
):
    """Algorithm 2 with affine features, or its LSPE form. Yields the weights after each step."""
    size, discount, count = len(env.prices) + 1, env.objective().discount, 0
    inverse = np.linalg.inv(np.eye(size) if weighting is None else weighting)
    ridge = sigma * np.eye(size)
    matrix = np.zeros((size, size))
    gram = np.zeros((size, size))
    vector = np.zeros(size)
    weights = np.zeros(size) + initial
    for _ in range(trajectories):
        held, count = uniform_pricing_state(env, draw), count * cumulative
        for _ in range(length):
            count += 1
            here, reward = np.array([1.0, *held]), np.dot(env.prices, held)
            vector = vector + (here * reward - vector) / count
            gram = gram + (np.outer(here, here) - gram) / count
            candidates = []
            for action in range(size if sum(held) < env.resources else 1):
                after = pricing_step(env, held, action, draw)
                there = np.array([1.0, *after])
                c = matrix + (np.outer(here, here - discount * there) - matrix) / count
                if lspe:
                    w = weights + np.linalg.solve(gram + ridge, vector - c @ weights)
                else:
                    w = np.linalg.solve(
                        c.T @ inverse @ c + ridge, c.T @ inverse @ vector + sigma * weights
                    )
                candidates.append((reward + discount * there @ w, after, c, w))
            _, held, matrix, weights = max(candidates, key=lambda candidate: candidate[0])
            yield weights


def pricing_return(env, action, steps, draw):
    """The discounted return of one path that always offers one price."""
    held, total, discount = [0] * len(env.prices), 0.0, env.objective().discount
    for time in range(steps):
        total += discount**time * sum(price * h for price, h in zip(env.prices, held, strict=True))
        held = pricing_step(env, held, action if sum(held) < env.resources else 0, draw)
    return total


def parking_gradient_descent(env, epochs, draw, theta=100.0, a=2.0, c=0.662):
    """Regenerative updates with the unbiased estimator. Returns the final theta."""
    done = cycle = 0
    while done < epochs:
        scores = total = 0.0
        for space in range(env.spaces, 0, -1):
            done += 1
            if draw() < env.p_free:
                q = 1 / (1 + math.exp(min(space - theta, 500)))
                total += q * (1 - q) * space + q * space * scores
                if draw() < q:
                    break
                scores -= q
        else:
            total, done = total + env.garage_cost * scores, done + 1
        done, cycle = done + 1, cycle + 1
        theta -= a / cycle**c * total
    return theta


def samw_discounted(transitions, reward, discount, iterations, rng, sweeps=20):
    """SAMW-D with scaled values, vectorised over (states, actions, states). Returns the policy."""
    cumulative, logs, worth = transitions.cumsum(axis=2), *np.zeros((2, *transitions.shape[:2]))
    for i in range(1, iterations + 1):
        policy = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
        for _ in range(sweeps):
            after = (rng.random((*worth.shape, 1)) > cumulative[..., :-1]).sum(axis=2)
            then = (rng.random((*worth.shape, 1)) > policy.cumsum(axis=1)[after][..., :-1]).sum(
                axis=2
            )
            worth += i**-0.55 * (reward[after] + discount * worth[after, then] - worth)
        spread = np.ptp(worth, axis=1, keepdims=True)
        logs += (
            np.log1p(i**-0.6)
            * (worth - worth.min(axis=1, keepdims=True))
            / np.maximum(spread, 1e-300)
        )
        logs -= logs.max(axis=1, keepdims=True)
    return np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)


def spar_forward_contracts(asset, paths, harmonic=25.0):
    """SPAR on given paths, where nothing is sold before the end. Returns the slopes."""
    stages, top, limit = asset.stages, asset.capacity, asset.max_purchase
    slopes, visits = np.zeros((stages, asset.nodes, top)), np.zeros((stages, asset.nodes, top + 1))
    for price, sell, demand in zip(paths.buy, paths.sell[:, -1], paths.demand[:, -1], strict=True):
        held, node = 0, np.minimum((price / asset.step + 0.5).astype(int), asset.nodes - 1)
        for t in range(stages):
            row = slopes[t, node[t]]
            held += np.count_nonzero(row[held : held + limit] > price[t])
            visits[t, node[t], held] += 1
            size = harmonic / (harmonic + visits[t, node[t], held] - 1)
            low, high = max(held - 1, 0), min(held, top - 1)
            for k in range(low, high + 1):
                target = sell * (demand > k)
                if t + 1 < stages:
                    later = slopes[t + 1, node[t + 1]]
                    target = max(
                        min(price[t + 1], later[k]),
                        later[k + limit] if k + limit < top else -np.inf,
                    )
                row[k] += size * (target - row[k])
            if row[low] < row[high]:
                row[low] = row[high] = (row[low] + row[high]) / 2
            row[:low], row[high:] = (
                np.maximum(row[:low], row[low]),
                np.minimum(row[high:], row[high]),
            )
    return slopes
