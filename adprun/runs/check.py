"""`adprun check`: what a run would do, and every fault that can be found without solving.

The faults come from `Run`, whose checks every run makes first. This module adds the trial of each
rule, which in a run can only cost a baseline, and then says what lies ahead.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from adprun.algos import Algorithm
from adprun.algos.auto import Auto
from adprun.algos.exact import ExactMethod
from adprun.algos.gridding import first_finite, fits_on_grid
from adprun.core.environment import Capability, Environment
from adprun.core.errors import InputError, note, one_error, spell_count
from adprun.core.progress import WORK_CLOCK, say
from adprun.evaluation import Scorer
from adprun.models.declarations import declared_rules, faults_of_rules
from adprun.models.events.discretising import Finite
from adprun.models.events.obstacles import obstacles
from adprun.models.events.statement import Statement, as_list
from adprun.models.faults import FaultError
from adprun.models.model import Model
from adprun.runs.catalogue import build, target
from adprun.runs.request import Request
from adprun.runs.run import Run, explaining, model_of
from adprun.runs.terminal import Bars, Display, aligned
from adprun.simulation.baselines import rule_builder

# Solving and scoring a listed model take about this many times as long as listing it did.
LISTINGS = 6
# A stored table's transitions are swept about this often, at about this many a second.
SWEEPS = 200
TRANSITIONS_A_SECOND = 3e8
# Learning and scoring take about this many seconds at an effort of 1, on two cores.
LEARNING_SECONDS = 90
# A finite model's outcomes are worked out at about this pace, and its policy is scored in this
# time.
OUTCOMES_A_SECOND = 5e7
SCORING_SECONDS = 10


def check_job(config: DictConfig) -> None:
    """Print what the run would do, or raise an error that lists its faults."""
    request = Request.of(config, HydraConfig.get())
    bars = Bars()
    with Display(bars).keeping_notes(), closing(bars), bars.announcing_compiles():
        run = _accepted(request)
        scorer = run.prepare(bars)
        with explaining(scorer.model):
            _try_compiling(scorer.model)
            _try_rules(scorer.model)
            rows = list(_outlook(run.algo, request.algo, scorer))
    say(f"{request.algo} on {request.env} can go ahead.\n{aligned(rows)}")


def _accepted(request: Request) -> Run:
    """Return the run. If its settings are refused, the model's own faults are reported too."""
    try:
        return Run(request)
    except InputError as refusal:
        faults = [refusal]
    try:
        env = build(target(request.settings["env"], Environment), request.settings["env"])
        faults += faults_of_rules(env)
        model_of(env)
    except InputError as error:
        faults.append(error)
    raise one_error(faults, "The run")


def _try_compiling(model: Model) -> None:
    """Note the lines of a small model that would stop it from growing."""
    if model.is_plain and (lines := Statement(model.env).obstacles):  # type: ignore[arg-type]
        note(f"A larger model would be compiled, and these lines cannot be:{as_list(lines)}")


def _try_rules(model: Model) -> None:
    """Note each rule that fails at the start, and each that would run as plain Python."""
    if faults_of_rules(model.env):  # this run never asks them, or it would have been refused
        return
    for name, rule in declared_rules(model.env).items():
        if model.offers(Capability.OWN_STEP) and (lines := obstacles(model.env, [rule.method])):
            note(f"The rule {name} will run as plain Python, which is slow:{as_list(lines)}")
        example = {key: grid[len(grid) // 2] for key, grid in rule.grids.items()} | rule.defaults
        try:
            policy = rule_builder(model, rule, example)(example)
            policy.try_at_start(model)
        except (InputError, FaultError) as error:
            cause = model.explained(error) if isinstance(error, FaultError) else error
            note(f"The rule {name} fails with {example or 'no parameters'}. {cause}")


def _outlook(algo: Algorithm, name: str, scorer: Scorer) -> Iterator[tuple[str, str]]:
    """Yield the model's size, the method, the kind of gap and the time, each with its label."""
    model = scorer.model
    most_states = max(scorer.protocol.max_states, getattr(algo, "max_states", 0))
    began = WORK_CLOCK.now()
    is_listed = model.fits(most_states)
    listing_seconds = WORK_CLOCK.now() - began
    is_gridded = fits_on_grid(model, most_states)
    if is_gridded:
        yield "size", _finite_size(first_finite(model, most_states))
    else:
        yield "size", _size(model, most_states if not is_listed else None)

    is_exact = algo.is_exact_on(model) if isinstance(algo, Auto) else isinstance(algo, ExactMethod)
    method = name
    if isinstance(algo, Auto):
        exactly = "solve that finite model, and refine it" if is_gridded else "solve it exactly"
        method = f"auto will {exactly if is_exact else model.approach}"
    yield "method", method + ", in plain Python" * model.is_plain
    yield "gap", scorer.outlook()

    if is_exact and is_listed:
        yield "time", _roughly(LISTINGS * listing_seconds + _sweeping_seconds(model))
    elif is_exact and is_gridded:
        outcomes = first_finite(model, most_states).work
        yield "time", _roughly(SCORING_SECONDS + LISTINGS * outcomes / OUTCOMES_A_SECOND)
    elif not is_exact and hasattr(algo, "seconds"):
        learning = min(LEARNING_SECONDS * vars(algo)["effort"], algo.seconds or math.inf)
        yield "time", f"{_roughly(learning)}. {algo.shortened_by()}"
    else:
        yield "time", f"not known ahead; a long run soon forecasts it. {algo.shortened_by()}"


def _size(model: Model, exceeded: int | None) -> str:
    """Return the model's size in words. `exceeded` is the limit, if its states were not listed."""
    if exceeded is None:
        space = model.space
        return f"{len(space):,} states and {space.pairs:,} state-action pairs"
    size: Any = model.told_size
    if size:
        return f"at most {spell_count(size.states)} states, which are too many to list"
    if reason := model.forms.why_unlisted:
        return f"the states are not listed, since {reason}"
    if model.offers(Capability.BACKUP):
        return f"too large to list within max_states={exceeded:,}"
    return "the states are not listed, since they hold real numbers"


def _finite_size(finite: Finite) -> str:
    stages = f" at each of {finite.steps:,} stages" if finite.steps else ""
    return f"a finite model of {finite.mesh.size:,} states{stages} stands for it"


def _sweeping_seconds(model: Model) -> float:
    if model.offers(Capability.MATRIX_FREE):
        return 0.0  # its sweeps go through the outcomes that listing did, so LISTINGS covers them
    sweeps = model.decision_stages if model.criterion.horizon else SWEEPS
    return float(sweeps * model.table.mdp.transitions.nnz / TRANSITIONS_A_SECOND)


def _roughly(seconds: float) -> str:
    if seconds < 10:
        return "seconds"
    if seconds < 50:
        return "under a minute"
    return f"very roughly {np.ceil(seconds / 60):,.0f} minute(s)"
