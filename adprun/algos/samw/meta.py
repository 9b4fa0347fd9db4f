"""The original SAMW, with a weight for every deterministic policy."""

import math
from typing import NamedTuple

import numpy as np

from adprun.algos import Algorithm
from adprun.algos.samw.tabular import ListedSimulator, enter, listing_of, return_scale, take
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.compiling.streams import Stream, branch
from adprun.core.arrays import Floats, Ints
from adprun.core.environment import Capability
from adprun.core.errors import InputError, require_memory
from adprun.core.monitor import Monitor, Snapshot
from adprun.core.settings import Count, Exponent
from adprun.models.model import Model
from adprun.models.simulator import SimulatorData, begin
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy
from adprun.tables.index import locate


class _Policies(NamedTuple):
    """Policy k takes action index k // strides[stage, state] % (the state's count of actions)."""

    logs: Floats
    strides: Ints
    root: Stream
    horizon: int


class MetaSamw(Algorithm):
    """Each iteration rolls out every policy on the same draws, and multiplies its weight by
    beta**return, with beta = 1 + i**-0.6 (Chang, Fu and Marcus, 2003).

    The weights concentrate on the optimal policies. The heaviest is returned.
    """

    needs = {Capability.LISTED_SIMULATOR: ("finite",)}
    caveat = "only tiny models, with at most algo.max_policies deterministic policies"

    iterations: Count
    decay: Exponent
    max_policies: Count

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        choices = self._choices(model)
        listing = listing_of(model, seed)
        strides = (np.cumprod(choices) // choices.ravel()).reshape(choices.shape)
        policies = _Policies(
            np.zeros(choices.prod()), strides, listing.rng.copy(), model.criterion.horizon
        )
        loop = specialise(_iterate, model.simulator.code)
        gain = 1 / return_scale(model)

        def heaviest() -> TablePolicy:
            return TablePolicy(policies.logs.argmax() // strides % choices, model.space)

        def observe(done: int) -> Snapshot:
            weight = 1 / float(np.exp(policies.logs - policies.logs.max()).sum())
            return Snapshot(
                done * len(policies.logs) * policies.horizon, {"weight": weight}, heaviest
            )

        def advance(first: int, last: int) -> None:
            loop(model.simulator.data, listing, policies, self.decay, gain, first, last)

        done, stop = monitor.drive(self.iterations, advance, observe, observe(1).samples)
        parameters = {"policies": len(policies.logs), **observe(done).metrics}
        return Solution(policy=heaviest(), stop=stop, parameters=parameters)

    def _choices(self, model: Model) -> Ints:
        """Return each stage's and state's count of actions, unless the policies are too many."""
        counts = np.diff(model.space.first_pair)
        horizon = model.decision_stages
        digits = horizon * float(np.log10(counts).sum())
        if digits > math.log10(self.max_policies) + 1e-9:
            power = f"about {10 ** (digits % 1):.1f}e{int(digits)}"
            count = f"{round(10**digits):,}" if digits < 12 else power
            raise InputError(
                f"The model has {count} deterministic policies, over algo.max_policies="
                f"{self.max_policies}. algo=samw keeps weights for actions instead."
            )
        require_memory(24 * (round(10**digits) + horizon * len(counts)), "A weight for each policy")
        return np.tile(counts, (horizon, 1))


@compiled
def _iterate(
    starts: SimulatorData,
    listing: ListedSimulator,
    policies: _Policies,
    decay: float,
    gain: float,
    first: int,
    last: int,
) -> None:
    """In each iteration, roll out every policy on the same draws and add to its log weight."""
    stages = policies.horizon
    for iteration in range(first + 1, last + 1):
        log_beta = gain * np.log1p(iteration**-decay)
        branch(listing.rng, policies.root, iteration * (stages + 1) + stages)
        begin(starts, listing.rng, listing.state)
        start = locate(listing.positions, listing.state, 0)
        for policy in range(len(policies.logs)):
            position = start
            weight = log_beta
            for stage in range(stages):
                count = enter(listing, position)
                if count > 0:
                    branch(listing.rng, policies.root, iteration * (stages + 1) + stage)
                    stride = policies.strides[stage if listing.staged else 0, position]
                    reward, position = take(listing, position, policy // stride % count)
                    policies.logs[policy] += weight * reward
                    weight *= listing.discount
                elif listing.staged:
                    weight *= listing.discount
            policies.logs[policy] += weight * listing.final[position]
