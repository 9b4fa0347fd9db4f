"""An algorithm of your own: act as if only the next few steps mattered."""

import numpy as np

import adprun


class Lookahead(adprun.Algorithm):
    needs = {adprun.Capability.TABLE: ("discounted",)}

    depth: int = 3

    def solve(self, model: adprun.Model, seed: int, monitor: adprun.Monitor) -> adprun.Solution:
        mdp, discount = model.table.mdp, model.criterion.discount  # rewards are always maximised
        values = np.zeros(mdp.states)
        for _ in range(self.depth):
            values = np.maximum.reduceat(mdp.action_values(values, discount), mdp.first_pair[:-1])
            monitor.tick(estimate=model.signed(model.start_value(values)))
        policy = adprun.TablePolicy(mdp.greedy(values, discount)[None], model.space)
        estimate = model.signed(model.start_value(values))
        return adprun.Solution(policy=policy, stop="budget", estimate=estimate)
