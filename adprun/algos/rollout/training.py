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

# The states in each update. More give a steadier gradient, and cost more.
BATCH = 512
# Adam's rate falls from the first of these toward the second, so that the last updates settle.
RATE = 4e-3
LAST_RATE = 1e-4
# The temperature falls likewise, in units of the typical advantage. A lower one commits to small
# advantages, and so to noise.
TEMPERATURE = 0.3
LAST_TEMPERATURE = 0.15
# The weight of the last term above. More keeps poor actions likelier.
BARRIER = 0.1
# Of the weights. More gives a smoother policy, which fits less noise and less detail.
DECAY = 0.06


def blank_network(scaling: Scaling, actions: int, rng: np.random.Generator) -> Network:
    """Return a network whose scores are all 0, and whose indicators begin with no say."""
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
    """Return the gradient of the loss above, averaged over the rows, by backpropagation."""
    one, two, scores = weights.layers(inputs)
    tried = ids >= 0
    rows = np.arange(len(ids))[:, None]
    logits = np.where(tried, scores[rows, ids], -1e30)
    logits -= logits.max(axis=1, keepdims=True)
    chances = np.exp(logits)
    chances /= chances.sum(axis=1, keepdims=True)

    loss = temperature * logits * tried - advantages
    by_logit = chances * (loss - np.sum(chances * loss, axis=1, keepdims=True))
    by_logit += temperature * BARRIER * (chances - tried / tried.sum(axis=1, keepdims=True))
    spread = np.zeros((len(ids), scores.shape[1] + 1), scores.dtype)  # the last takes the -1s
    spread[rows, ids] = by_logit / len(ids)

    by_score = spread[:, :-1]
    by_two = (by_score @ weights.last) * (two > 0)
    by_one = (by_two @ weights.second.T) * (one > 0)
    return Weights(
        first=inputs.T @ by_one,
        first_bias=by_one.sum(axis=0),
        second=one.T @ by_two,
        second_bias=by_two.sum(axis=0),
        last=by_score.T @ two,
        last_bias=by_score.sum(axis=0),
    )


def trained(
    network: Network, evidence: Evidence, updates: int, rng: np.random.Generator
) -> Network:
    """Return the network after so many updates by Adam (Kingma and Ba, 2015)."""
    sizes = np.abs(evidence.advantages).max(axis=1)
    if not len(sizes):
        return network
    typical = np.median(sizes[sizes >= 1e-9 * sizes.max()])
    advantages = (evidence.advantages / typical).astype(np.float32)

    # The weights are views of one flat array, so that a step is a few operations on that.
    flat = np.concatenate([layer.ravel() for layer in network.weights])
    pieces = np.split(flat, np.cumsum([layer.size for layer in network.weights])[:-1])
    shapes = [layer.shape for layer in network.weights]
    weights = Weights._make(map(np.reshape, pieces, shapes))
    decay = np.full_like(flat, DECAY)
    # Indicators fit noise readily, so they decay faster; but a lone coordinate may be only a name.
    indicators = slice(len(network.scaling.centre) * UNITS, weights.first.size)
    decay[indicators] += len(network.scaling.counts) - 1

    mean = np.zeros_like(flat)  # of the recent gradients, and of their squares
    square = np.zeros_like(flat)
    for update in range(1, updates + 1):
        progress = update / updates
        rows = rng.integers(0, len(advantages), BATCH)
        inputs = network.scaling.encoded(evidence.readings[rows])
        temperature = TEMPERATURE * (LAST_TEMPERATURE / TEMPERATURE) ** progress
        slopes = gradient(weights, inputs, evidence.ids[rows], advantages[rows], temperature)
        slope = np.concatenate([layer.ravel() for layer in slopes])
        mean += 0.1 * (slope - mean)
        square += 0.005 * (slope * slope - square)
        direction = mean / (1 - 0.9**update) / (np.sqrt(square / (1 - 0.995**update)) + 1e-8)
        flat -= (LAST_RATE + RATE * (1 - progress)) * (direction + decay * flat)
    return Network(network.scaling, weights)
