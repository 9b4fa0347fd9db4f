"""The bound from pricing the links between a model's parts."""

from adprun.bounds import Bound, Bounding, Limits
from adprun.core.environment import Capability
from adprun.decomposition.solving import priced_parts
from adprun.models.model import Model
from adprun.policies.solution import Solution


class LagrangianBound(Bounding):
    """See `decomposition.prices` for the equation. It is proved, if the parts are the model's."""

    needs = {Capability.PARTS: ("discounted", "average", "finite")}

    def find(self, model: Model, limits: Limits, solution: Solution | None) -> Bound:
        priced = priced_parts(model, limits.effort, limits.progress)
        return Bound(model.signed(priced.bound), "Lagrangian")
