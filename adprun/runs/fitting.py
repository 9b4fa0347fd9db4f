"""Which algorithms fit an environment, and why another does not."""

from adprun.algos import Algorithm
from adprun.core.environment import Capability, Environment
from adprun.core.errors import InputError, either
from adprun.runs.catalogue import classes


def fitting(env: Environment, unlisted: bool = False) -> list[str]:
    """The algorithms that fit as it stands; with `unlisted`, those that never list its states."""
    offered = env.capabilities()
    if unlisted:
        offered &= {Capability.SIMULATOR} if Capability.OWN_STEP in offered else set()
    return [
        name
        for name, kind in classes(Algorithm).items()
        if any(need in offered and env.criterion in kinds for need, kinds in kind.needs.items())
    ]


def check_fit(env: Environment, algo: Algorithm, env_name: str, algo_name: str) -> None:
    criteria = algo.criteria_on(env)
    if env.criterion in criteria:
        return
    if criteria:
        needs_horizon = criteria[0] == "finite" and env.default_horizon is None
        setting = f"env.criterion={criteria[0]}" + " env.horizon=N" * needs_horizon
        reason = f"it needs the {either(criteria)} criterion, not {env.criterion}. Set {setting}"
    elif wanted := [
        k for need, kinds in algo.needs.items() if need in env.capabilities() for k in kinds
    ]:
        reason = f"it needs the {either(wanted)} criterion, which this environment does not have"
    else:
        reason = f"it needs {either([need.value for need in algo.needs])}"
    raise InputError(
        f"algo={algo_name} does not fit env={env_name}: {reason}. "
        f"What fits as it stands: {', '.join(fitting(env))}."
    )
