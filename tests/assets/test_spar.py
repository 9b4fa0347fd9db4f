import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adprun
from adprun.assets.slope_updates import across_prices, restore_concavity, row_across_prices
from adprun.assets.spar import PATHS_PER_BLOCK
from adprun.assets.trading import sample_slope, trade
from adprun.compiling.streams import generator
from benchmarks.transcriptions import spar_forward_contracts
from tests.helpers import ROOT, scored

CHAIN = np.array([[0.5, 0.5, 0], [0.25, 0.25, 0.5], [0, 0.5, 0.5]])
PRICES = np.array([2.0, 5, 8])


class Tiny(adprun.Environment):
    """A user's own concave asset, with three prices."""

    criteria = ("finite",)
    default_horizon = 3
    criterion: str = "finite"
    limit: int = 2

    def asset(self):
        return adprun.Asset(
            stages=3, capacity=5, max_purchase=self.limit, nodes=3, sample=self.sample
        )

    def sample(self, rng, count):
        node, demand = np.ones((count, 4), int), np.zeros((count, 4), int)
        for t in (1, 2):
            node[:, t] = (rng.random((count, 1)) > CHAIN.cumsum(axis=1)[node[:, t - 1]]).sum(axis=1)
        demand[:, 3] = rng.integers(2, 6, count)
        return adprun.Paths(signal=node, buy=PRICES[node], sell=10.0, demand=demand, loss=0)

    def asset_law(self, step):
        closing = np.tile([10, 10, 7.5, 5, 2.5], (3, 1))
        none = np.zeros(3, int)
        return adprun.AssetLaw(
            start=np.eye(3)[1],
            transition=lambda t: CHAIN,
            buy=PRICES,
            sell=none,
            demand=none,
            closing=closing,
        )


def test_the_tiny_case():
    solution = adprun.solve(Tiny())
    assert solution.estimate == pytest.approx(437 / 32, abs=1e-12)
    np.testing.assert_allclose(
        solution.policy.slopes[0, 1], [199 / 32, 43 / 8, 79 / 16, 65 / 16, 75 / 32], atol=1e-12
    )
    assert adprun.solve(Tiny(limit=5)).estimate == pytest.approx(13.71875, abs=1e-12)


@pytest.mark.parametrize("algo", ["spar", "spar_batch", "spar_rtdp", "spar_uniform"])
def test_every_variation_solves_the_tiny_case(algo):
    assert scored(Tiny(), algo, iterations=200_000)[1].gap == 0


markets = st.tuples(
    st.lists(st.integers(0, 12), min_size=1, max_size=7),
    *(st.integers(0, 12), st.integers(0, 12), st.integers(0, 5), st.integers(1, 4)),
)


def best_trade(row, held, buy, sell, demand, limit):
    return max(
        sell * sold - buy * bought + row[: held - sold + bought].sum()
        for sold in range(min(held, demand) + 1)
        for bought in range(min(limit, len(row) - held + sold) + 1)
    )


@given(markets)
def test_sample_slopes_are_finite_differences(drawn):
    row, (buy, sell, *bounds) = -np.sort(-np.array(drawn[0], float)), drawn[1:]
    values = [best_trade(row, held, buy, sell, *bounds) for held in range(len(row) + 1)]
    slopes = [
        sample_slope(row, unit, float(buy), float(sell), *bounds) for unit in range(1, len(row) + 1)
    ]
    assert slopes == np.diff(values).tolist()


@given(markets, st.booleans())
def test_trades_are_the_best_of_all(drawn, concave):
    row, (buy, sell, *bounds) = np.array(drawn[0], float), drawn[1:]
    row = -np.sort(-row) if concave else row
    for held in range(len(row) + 1):
        sold, bought = trade(row, concave, held, float(buy), float(sell), *bounds)
        assert sell * sold - buy * bought + row[: held - sold + bought].sum() == best_trade(
            row, held, buy, sell, *bounds
        )


@pytest.mark.parametrize(
    ("pair", "projected"), [((2, 4), [9, 3, 3, 3, 1]), ((10, 2), [10, 10, 2, 2, 1])]
)
def test_the_level_projection_by_hand(pair, projected):
    row = np.array([9, *pair, 3, 1], float)
    restore_concavity(row, 1, 2)
    assert row.tolist() == projected


@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.integers(0, 4), st.floats(-5, 5), st.floats(-5, 5)),
        max_size=30,
    )
)
def test_projections_keep_the_slopes_ordered(updates):
    table = np.zeros((4, 6))
    for node, k, *pair in updates:
        table[node, k : k + 2] = pair
        restore_concavity(table[node], k, k + 1)
        for position in (k, k + 1):
            across_prices(table, node, position)
        assert (np.diff(table, axis=1) <= 0).all()
        assert (np.diff(table, axis=0) >= 0).all()


def test_the_compiled_loop_matches_the_transcription():
    env = adprun.environment("forward_contracts", price_step=2, max_purchase=30)
    paths = env.asset().draw(generator(0, "training", 0), PATHS_PER_BLOCK)
    found = adprun.solve(env, "spar", iterations=PATHS_PER_BLOCK).policy.slopes
    np.testing.assert_allclose(found, spar_forward_contracts(env.asset(), paths), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("instance", "optimum", "band"),
    [
        (1, 7084.8000, 0.006),
        (2, 6713.1938, 0.006),
        (3, 2370.0667, 0.001),
        (4, 1898.0829, 0.001),
        (5, 4245.8405, 0.001),
        (6, 8253.2710, 0.001),
    ],
)
def test_the_six_instances(instance, optimum, band):
    _, score = scored(adprun.environment("forward_contracts", instance=instance), "spar")
    assert score.optimum == pytest.approx(optimum, abs=1e-3)
    assert 0 < score.gap < band
    assert score.gap_error < 1e-4


@pytest.mark.parametrize(("loss", "optimum"), [([1], 353.504270), ([0.8, 0.2], 335.479824)])
def test_inventory(loss, optimum):
    env = adprun.environment("inventory", loss=loss)
    assert scored(env, "exact")[1].value == pytest.approx(optimum, abs=1e-5)
    assert scored(env, "spar", iterations=100_000)[1].gap < 0.001


def test_recorded_paths_are_learned_and_scored_on_held_out_ones():
    env = adprun.environment("price_paths", path=ROOT / "experiments/data/synthetic_paths.csv")
    learned, once = scored(env, "spar", iterations=200_000)[1], scored(env, "fixed")[1]
    assert (learned.paths, learned.optimum) == (120, None)
    assert learned.value > once.value > 0
    asset = env.asset()
    trained_on = {tuple(row) for row in asset.draw(generator(0, "test"), 5_000).buy}
    assert not trained_on & {tuple(row) for row in asset.held_out.buy}


def test_monotone_makes_slopes_rise_with_the_price():
    env = adprun.environment("forward_contracts")
    free, ordered = (
        np.diff(
            adprun.solve(env, "spar", iterations=2_000, monotone=on).policy.slopes, axis=1
        ).min()
        for on in (False, True)
    )
    assert free < 0 <= ordered


def test_a_row_is_ordered_by_price_as_its_slopes_are_one_by_one():
    rng = np.random.default_rng(0)
    table = np.sort(np.sort(rng.random((9, 30)), axis=1)[:, ::-1], axis=0)
    table[4] = np.sort(rng.random(30) ** 3 * 2)[::-1]
    plain = table.copy()
    for position in range(30):
        across_prices(plain, 4, position)
    row_across_prices(table, 4)
    assert np.array_equal(table, plain) and (np.diff(table, axis=0) >= 0).all()
