"""What `auto`, the Lagrangian method, the baselines, the scorer and the report do for a fleet."""

from collections.abc import Callable
from functools import partial
from typing import Any

from adprun.algos.auto import approximate
from adprun.algos.lagrangian import part_values
from adprun.compiling.loops import Code
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.evaluation import scorer_class
from adprun.fleets import views
from adprun.fleets.policy import FleetPolicy
from adprun.fleets.prices import fleet_split
from adprun.fleets.race import by_race
from adprun.fleets.rules import AskedPolicy, fleet_rule, myopic_policy
from adprun.fleets.scoring import FleetScorer
from adprun.fleets.statement import FleetModel, roster_of
from adprun.fleets.values import FleetValues, fleet_control
from adprun.models.declarations import Rule
from adprun.models.model import Model
from adprun.parts.solving import parts_of
from adprun.parts.tables import Split
from adprun.policies.given import given_policy
from adprun.policies.policy import Policy, ValueFunction
from adprun.policies.rows import policy_rows
from adprun.policies.stepping import StepPolicy
from adprun.reports.page import CHART_NAMES
from adprun.reports.policy_charts import policy_charts
from adprun.simulation.baselines import general_baselines, rule_builder, stand_ins
from adprun.simulation.paths import control_program

approximate.register(FleetModel, by_race)
part_values.register(FleetModel, FleetValues)
scorer_class.register(FleetModel, lambda model: FleetScorer)
stand_ins.register(FleetModel, lambda model: ())
policy_rows.register(FleetPolicy, views.priority_rows)
policy_charts.register(FleetModel, views.fleet_charts)
CHART_NAMES.add("limits")


@parts_of.register
def _members_as_parts(model: FleetModel) -> Split:
    return fleet_split(roster_of(model))


@general_baselines.register
def _baselines(model: FleetModel) -> dict[str, Callable[[], Policy]]:
    return {"myopic": partial(myopic_policy, model)}


@rule_builder.register
def _rule_builder(
    model: FleetModel, rule: Rule, example: dict[str, Any]
) -> Callable[[dict[str, Any]], StepPolicy]:
    return partial(fleet_rule, model, rule)


@given_policy.register
def _given(model: FleetModel, given: Any, name: str = "") -> Policy:
    if callable(given):
        return AskedPolicy.of_function(model, given, name).for_model()
    if model.offers(Capability.OWN_STEP):
        raise InputError("A large fleet's policy is a function of its state, a rule or a Solution.")
    return given_policy.dispatch(Model)(model, given, name)


@control_program.register
def _control(model: FleetModel, values: ValueFunction | None) -> tuple[Code, Any]:
    if model.offers(Capability.OWN_STEP):
        return fleet_control(model, values)
    return control_program.dispatch(Model)(model, values)
