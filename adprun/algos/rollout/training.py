"""Fitting the network to the rollouts.

With p the softmax of the tried actions' scores, and A their advantages, it minimises

    - sum of p A  -  temperature * (the entropy of p  +  BARRIER * the mean of log p).

That is linear in A, so noise averages out over the states. The last term keeps a small chance for
every action, without which the gradient vanishes and no later generation could change its mind.
"""

import numpy as np

from adprun.algos.rollout.evidence import Evidence
from adprun.core.arrays import Array, Floats, Ints
from adprun.policies.network import UNITS, Network, Scaling, Weights

BATCH = 512
RATE, LAST_RATE = 4e-3, 1e-4
TEMPERATURE, LAST_TEMPERATURE = 0.3, 0.15  # of the typical advantage
BARRIER = 0.1
DECAY = 0.06  # of the weights


def blank_network(scaling: Scaling, actions: int, rng: np.random.Generator) -> Network:
    """All its scores are 0, and the indicators begin with no say."""
    weights = Weights._make(
        np.zeros(s, np.float32) for s in Weights.shapes(scaling.inputs, actions)
    )
    for layer in weights.first[: len(scaling.centre)], weights.second:
        layer[:] = rng.normal(0, np.sqrt(2 / len(layer)), layer.shape)
    weights.first_bias[:] = rng.normal(0, 0.5, len(weights.first_bias))
    return Network(scaling, weights)


def gradient(
    weights: Weights, inputs: Array, ids: Ints, advantages: Floats, temperature: float
) -> Weights:
    """Of the loss above, averaged over the rows."""
    one, two, scores = weights.layers(inputs)
    tried, rows = ids >= 0, np.arange(len(ids))[:, None]
    own = np.where(tried, scores[rows, ids], -1e30)
    own -= own.max(axis=1, keepdims=True)
    chances = np.exp(own)
    chances /= chances.sum(axis=1, keepdims=True)
    loss = temperature * own * tried - advantages
    by_score = chances * (loss - np.sum(chances * loss, axis=1, keepdims=True))
    by_score += temperature * BARRIER * (chances - tried / tried.sum(axis=1, keepdims=True))
    spread = np.zeros((len(ids), scores.shape[1] + 1), scores.dtype)  # the last takes the -1s
    spread[rows, ids] = by_score / len(ids)
    last = spread[:, :-1]
    second = (last @ weights.last) * (two > 0)
    first = (second @ weights.second.T) * (one > 0)
    return Weights(
        inputs.T @ first,
        first.sum(axis=0),
        one.T @ second,
        second.sum(axis=0),
        last.T @ two,
        last.sum(axis=0),
    )


def trained(
    network: Network, evidence: Evidence, updates: int, rng: np.random.Generator
) -> Network:
    """By Adam (Kingma and Ba, 2015), with a falling rate and temperature."""
    sizes = np.abs(evidence.advantages).max(axis=1)
    if not len(sizes):
        return network
    typical = np.median(sizes[sizes >= 1e-9 * sizes.max()])
    advantages = (evidence.advantages / typical).astype(np.float32)
    flat = np.concatenate([each.ravel() for each in network.weights])
    pieces = np.split(flat, np.cumsum([each.size for each in network.weights])[:-1])
    weights = Weights._make(
        p.reshape(w.shape) for p, w in zip(pieces, network.weights, strict=True)
    )
    decay = np.full_like(flat, DECAY)
    # Indicators fit noise readily, so they decay faster; but a lone coordinate may be only a name.
    indicators = slice(len(network.scaling.centre) * UNITS, weights.first.size)
    decay[indicators] += len(network.scaling.counts) - 1
    mean, square = np.zeros_like(flat), np.zeros_like(flat)
    for update in range(1, updates + 1):
        some, done = rng.integers(0, len(advantages), BATCH), update / updates
        inputs = network.scaling.encoded(evidence.readings[some])
        temperature = TEMPERATURE * (LAST_TEMPERATURE / TEMPERATURE) ** done
        slopes = gradient(weights, inputs, evidence.ids[some], advantages[some], temperature)
        slope = np.concatenate([each.ravel() for each in slopes])
        mean += 0.1 * (slope - mean)
        square += 0.005 * (slope * slope - square)
        direction = mean / (1 - 0.9**update) / (np.sqrt(square / (1 - 0.995**update)) + 1e-8)
        flat -= (LAST_RATE + RATE * (1 - done)) * (direction + decay * flat)
    return Network(network.scaling, weights)
