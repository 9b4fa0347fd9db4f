"""What the learners, the scorer, `simulate` and the report do for a model with a world."""

from adprun.algos.value_network import direct_fit
from adprun.evaluation import scorer_class
from adprun.evaluation.replay import replay_class
from adprun.policies.exporting.kinds import write_policy
from adprun.policies.rows import worths_in_worlds
from adprun.reports.page import CHART_NAMES
from adprun.reports.policy_charts import policy_charts
from adprun.worlds.backtest import Backtest
from adprun.worlds.backward import solved_backward
from adprun.worlds.continuation import ContinuationPolicy
from adprun.worlds.exporting import write_continuation
from adprun.worlds.model import WorldModel
from adprun.worlds.queries import worth_rows
from adprun.worlds.scoring import WorldScorer
from adprun.worlds.views import world_charts

direct_fit.register(WorldModel, solved_backward)
scorer_class.register(WorldModel, lambda model: WorldScorer)
replay_class.register(WorldModel, lambda model: Backtest)
policy_charts.register(WorldModel, world_charts)
worths_in_worlds.register(ContinuationPolicy, worth_rows)
write_policy.register(ContinuationPolicy, write_continuation)
CHART_NAMES.add("profit")
