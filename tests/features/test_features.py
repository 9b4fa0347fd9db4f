import numpy as np
import pytest

from adprun.features import evaluate_terms, polynomial
from adprun.features.choice import choose_features
from adprun.policies.linear import LinearValues
from tests.helpers import model


@pytest.mark.parametrize("name", ["cubic", "piecewise"])
def test_compiled_features_and_their_expectations_agree_with_the_table(name):
    pricing = model("bdp", resources=9)
    features, mdp = choose_features(pricing, name), pricing.table.mdp
    matrix = evaluate_terms(pricing.env.feature_sets().get(name, polynomial(3, 3)), pricing.states)
    ahead = features.ahead(pricing.states)
    np.testing.assert_array_equal(features.at(pricing.states), matrix)
    np.testing.assert_allclose(ahead.expected, mdp.transitions @ matrix, atol=1e-10)
    np.testing.assert_allclose(ahead.reward, mdp.reward)
    weights = np.random.default_rng(0).normal(size=features.count)
    greedy = LinearValues(pricing, features, weights).greedy().tabulate(pricing)
    np.testing.assert_array_equal(greedy.rules[0], mdp.greedy(matrix @ weights, 0.996))
