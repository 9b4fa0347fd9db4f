"""The methods. Each stands alone, and declares what it needs of a model.

    auto                    picks among the others
    exact                   value iteration, policy iteration and the linear program
    rollout, value_network  the two general learners, which share `learning`
    lagrangian              the policy that a model's parts suggest
    simple_rule             a rule that a person can read, learned from one of those
    fixed, tune, saved      a rule or a stored policy
    gridding                what any of them does with real states, or a continuous law or time
    td, alp, gradient, samw, spar   the methods of the five papers

The baselines of reinforcement learning are in `adprun.textbook`, since they use only public names.

A method maximises, and returns a `Solution`. It never scores that solution: `evaluation` does.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from adprun.algos.gridding import first_finite, lifted
from adprun.core.environment import KINDS, Capability, Environment, Kind
from adprun.core.errors import InputError, note
from adprun.core.monitor import Monitor
from adprun.core.progress import WORK_CLOCK
from adprun.core.samples import SamplesSpentError
from adprun.core.settings import Settings
from adprun.exact.ruin import spared
from adprun.models.model import LISTED_STATES, Model
from adprun.policies.batched import learned_policy
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy

# These change the problem itself, so a method fits only if it says that it `handles` them.
DEMANDING = frozenset({Capability.WORLD, Capability.FLEET, Capability.LIMITS})
# What a method needs unless it says. A sampler shows a world as further coordinates.
_A_SAMPLER = {Capability.SIMULATOR: KINDS}
_LISTS = {Capability.TABLE, Capability.BACKUP, Capability.LISTED_SIMULATOR, Capability.MATRIX_FREE}
# The settings by which methods measure their work, with the most telling first.
_BUDGETS = "effort", "trajectories", "epochs", "iterations", "samples", "max_iterations"


class Algorithm(Settings):
    """A method. Subclass it, declare its settings as annotated attributes, and define `solve`.

    Attributes:
        needs: For each `Capability` that will do, the criteria under which it does. By default
            it fits whatever has a `Model.sampler`.

    Examples:
        >>> class Myopic(adprun.Algorithm):
        ...     needs = {adprun.Capability.TABLE: ("discounted", "average")}
        ...     def solve(self, model, seed, monitor):
        ...         rule = model.table.mdp.greedy(0 * model.space.start)
        ...         policy = adprun.TablePolicy(rule[None], model.space)
        ...         return adprun.Solution(policy=policy, stop="budget")
        >>> adprun.solve(adprun.environment("queue"), Myopic()).stop
        'budget'
    """

    group = "algo"

    # Any one of these capabilities will do, under the criteria listed with it.
    needs: ClassVar[Mapping[Capability, tuple[Kind, ...]]] = _A_SAMPLER
    caveat: ClassVar[str] = ""  # a further condition, for `adprun list fits`

    handles: ClassVar[frozenset[Capability]] = frozenset()
    handles_ruin: ClassVar[bool] = False  # else it never sees a reward of minus infinity
    weighs_actions: ClassVar[bool] = True  # every one of them, in the states that it meets
    needs_whole_states: ClassVar[bool] = False  # if so, real ones are given to it on their grid

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        """Find a policy.

        Args:
            model: The problem, with its costs negated, so that it is always maximised.
            seed: The source of all of the method's randomness.
            monitor: Hears of its progress.
        """
        raise NotImplementedError

    def run(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        """Return what `solve` finds, marked with its model and its work.

        A method that cannot bear an infinite loss is given the model without the actions that
        risk one. One that needs listed or whole states, of a model that has none, is given the
        finite model that stands for it.
        """
        if self.weighs_actions and model.has_too_many_actions:
            raise InputError(
                f"The model has {model.simulator.actions:,} actions, too many to weigh one by one. "
                "Use algo=auto or algo=value_network; or give it a rule, for algo=tune."
            )
        listed = self._finite_model(model)
        subject = listed or model
        if self.handles_ruin or not _is_known_ruinous(subject):
            found = self._solved(subject, seed, monitor, is_scored=listed is None)
        else:
            found = self._without_ruin(subject, seed, monitor)
        found = lifted(found, listed) if listed else found
        return replace(found, _model=model, _work=monitor.work)

    def _finite_model(self, model: Model) -> Model | None:
        """Return the finite model that it works on in this one's place, if it needs one."""
        if model.forms.discretisation is None:
            return None
        needs_list = self.needs.keys() <= _LISTS
        if needs_list or (self.needs_whole_states and not model.has_discrete_states):
            return model.discretised(first_finite(model))
        return None

    def _solved(
        self, model: Model, seed: int, monitor: Monitor, is_scored: bool = True
    ) -> Solution:
        """Call `solve` within the run's budget of samples, and check what it returns."""
        with monitor.watching(partial(learned_policy, model, "monitor.tick"), WORK_CLOCK.now):
            try:
                found = self.solve(model, seed, monitor if is_scored else monitor.unscored())
            except SamplesSpentError:
                if monitor.offered is None:
                    raise
                note("The method went on past max_samples, so its last offered policy is kept.")
                found = Solution(policy=monitor.offered, stop="budget")
        monitor.close()
        if not isinstance(found, Solution):
            raise InputError(f"{type(self).__name__}.solve must return an adprun.Solution.")
        accept = partial(learned_policy, model, "A Solution")
        return replace(
            found,
            policy=None if found.policy is None else accept(found.policy),
            companions={name: accept(policy) for name, policy in found.companions.items()},
        )

    def _without_ruin(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        """Solve the model's safe part, and return the policies as tables on the whole model."""
        safe = spared(model)

        def on_whole_model(policy: Any) -> Policy:
            rules = policy.tabulate(safe.model).cycle
            return TablePolicy(np.array([safe.lift(rule) for rule in rules]), model.space)

        found = self._solved(safe.model, seed, monitor, is_scored=False)
        companions = {name: on_whole_model(policy) for name, policy in found.companions.items()}
        policy = on_whole_model(found.policy) if found.policy else None
        return replace(found, policy=policy, companions=companions)

    def shortened_by(self) -> str:
        """Return a sentence on the setting that shortens the method's work, if it has one."""
        names = self.setting_names()
        budget = next((name for name in _BUDGETS if name in names), None)
        if budget is None:
            is_sampling = self.needs is _A_SAMPLER or "paths" in names
            return "A lower max_samples shortens it." if is_sampling else ""
        deadline = ", and algo.seconds ends it" if "seconds" in names else ""
        return f"Lowering algo.{budget} shortens it{deadline}."

    @classmethod
    def unhandled(cls, env: Environment) -> list[str]:
        """Return, in words, what the environment demands that this method cannot deal with."""
        handles = cls.handles | {Capability.WORLD} if cls.needs is _A_SAMPLER else cls.handles
        return sorted(each.value for each in env.capabilities() & DEMANDING - handles)

    @classmethod
    def criteria_on(cls, env: Environment) -> list[Kind]:
        """Return the criteria under which this method fits the environment."""
        offered = set() if cls.unhandled(env) else env.capabilities()
        usable = {kind for need, kinds in cls.needs.items() if need in offered for kind in kinds}
        return [kind for kind in env.criteria if kind in usable]


def admit(algorithm: type[Algorithm], capability: Capability, criteria: tuple[Kind, ...]) -> None:
    """Declare that a general method fits the models of a family that have no simulator."""
    algorithm.needs = {**algorithm.needs, capability: criteria}


def _is_known_ruinous(model: Model) -> bool:
    """Return whether some reward is minus infinity, as far as that is worth finding out.

    A model that can be simulated is listed for this only if it may have dead ends.
    """
    if not model.offers(Capability.OWN_STEP):
        return model.is_ruinous
    may_list = model.forms.has_dead_ends and model.lists_actions and model.fits(LISTED_STATES)
    return may_list and model.space.dead_ends is not None and model.can_tabulate()
