"""The families of models, and the one seam through which they join the rest of adprun.

A *family* is a kind of model with mathematics of its own: its own policies, bound or charts. It
lives in one folder. It subclasses `Model`, and names in `claims` the capabilities that mark its
environments, so that `Model(env)` gives that subclass. Shared code then reaches the family through
*hooks*. Each is a `functools.singledispatch` function whose default is the general code, and for
which the family's module `family` registers its own version.

These dispatch on the model:

    algos.exact.exact_solution              what `exact` returns
    algos.auto.approximate                  what `auto` returns beyond exact reach
    algos.value_network.direct_fit          a better way to fit values than along a policy's paths
    algos.lagrangian.part_values            the sum of the parts' values, as a value function
    parts.solving.parts_of                  the parts that the Lagrangian bound prices
    policies.given.given_policy             a user's function or table, as a policy
    simulation.baselines.general_baselines  the policies that every model of the family has
    simulation.baselines.stand_ins          those of them that are scored only for want of a rule
    simulation.baselines.rule_builder       a declared rule, as a policy
    simulation.paths.control_program        the control variate's code in the path loop
    evaluation.scorer_class                 the `Scorer`, whose own hooks its docstring lists
    evaluation.replay.replay_class          paths that follow recorded data
    reports.policy_charts.policy_charts     the charts of a run

These dispatch on the policy, and this last one on the environment:

    policies.rows.policy_rows               the rows of policy.csv
    evaluation.histories.path_columns       the table that `simulate` returns
    models.declarations.usual_things        what a rule takes by position

A kind of policy registers itself for storage when its class is defined. A family whose models have
no simulator also tells the general methods that they fit, by `algos.admit`.

Importing this module registers the three families that come with adprun.
"""

import adprun.assets.family
import adprun.fleets.family
import adprun.simulation.sampler
import adprun.worlds.family  # noqa: F401
from adprun.models.model import Model

__all__ = ["Model"]
