"""A family of models that adprun has never heard of, joined to it from outside.

A saver with real wealth w consumes a share c of it, enjoys log(c w), and invests the rest at a
lognormal return. The model has no simulator and no list of states. Importing this module registers
the family, so tests do that only in a process of their own.
"""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import optimize

import adprun
from adprun.algos import admit
from adprun.algos.auto import Auto, approximate
from adprun.algos.saved import Saved
from adprun.compiling.streams import generator
from adprun.core.errors import must_fit
from adprun.evaluation import Optimum, Scorer, scorer_class
from adprun.evaluation.histories import path_columns
from adprun.reports.page import CHART_NAMES, Chart, Panel, Series
from adprun.reports.policy_charts import policy_charts
from adprun.simulation.baselines import general_baselines
from adprun.simulation.sampling import Sample, score_stream

STEPS = 300  # after which the discount leaves nothing


class Structure(Enum):
    SAVING = "wealth that is consumed or saved"


class Saver(adprun.Environment):
    criteria = ("discounted",)
    discount = 0.9

    wealth: float = 100.0
    growth: float = 0.03
    volatility: float = 0.1

    def declared_structure(self):
        return {Structure.SAVING}


class SavingModel(adprun.Model):
    claims = frozenset({Structure.SAVING})

    def wealth_paths(self, share, paths, steps, rng):
        changes = rng.normal(self.env.growth, self.env.volatility, (paths, steps))
        logs = np.cumsum(changes + math.log(1 - share), axis=1)
        return self.env.wealth * np.exp(np.pad(logs, ((0, 0), (1, 0))))

    def returns(self, share, paths, rng):
        wealth = self.wealth_paths(share, paths, STEPS, rng)
        return np.log(share * wealth) @ self.criterion.discount ** np.arange(STEPS + 1)


def true_value(env, share):
    drift = math.log(1 - share) + env.growth
    steps = 1 / (1 - env.discount)
    return steps * math.log(share * env.wealth) + steps**2 * env.discount * drift


@dataclass(frozen=True)
class SharePolicy(adprun.Policy):
    kind = "share"
    needs = Structure.SAVING
    share: float

    def exact_value(self, model, guess, monitor):
        raise adprun.InputError("A saver's policy is valued by simulation.")

    def decider(self, model):
        return lambda wealth, stage: {self.share * wealth: 1.0}

    def arrays(self):
        return {"share": self.share}

    @classmethod
    def restore(cls, arrays, model):
        must_fit(0 < arrays["share"] < 1, "its share is not between 0 and 1")
        return cls(float(arrays["share"]))


class SavingScorer(Scorer):
    def has_optimum(self, max_states):
        return True

    def find_optimum(self, monitor):
        env = self.model.env
        return Optimum(value=true_value(env, 1 - env.discount), error=1e-12)

    def simulated(self, policy, effort, monitor):
        rng = np.random.default_rng(score_stream(self.seed))
        returns = self.model.returns(policy.share, self.sample_size(effort).paths, rng)
        return self.summed_up(policy, Sample(returns))


admit(Auto, Structure.SAVING, ("discounted",))
admit(Saved, Structure.SAVING, ("discounted",))
scorer_class.register(SavingModel, lambda model: SavingScorer)
general_baselines.register(SavingModel, lambda model: {"a third": lambda: SharePolicy(1 / 3)})
CHART_NAMES.add("consumption")


@approximate.register
def _searched(model: SavingModel, effort, seed, monitor, deadline):
    def loss(share):
        return -model.returns(share, 50, generator(seed, "training")).mean()

    found = optimize.minimize_scalar(loss, bounds=(0.01, 0.8))
    return adprun.Solution(policy=SharePolicy(float(found.x)), stop="converged")


@path_columns.register
def _columns(policy: SharePolicy, model, paths, steps, seed):
    wealth = model.wealth_paths(policy.share, paths, steps - 1, generator(seed, "paths")).ravel()
    path, step = np.indices((paths, steps)).reshape(2, -1)
    return {"path": path, "step": step, "state": wealth, "action": policy.share * wealth}


@policy_charts.register
def _charts(model: SavingModel, policy, found, optimum, seed):
    wealth = np.linspace(0, 2 * model.env.wealth, 5)
    panel = Panel("wealth", "consumption", [Series("", wealth, policy.share * wealth)])
    return [Chart("consumption", "What is consumed", [panel])]
