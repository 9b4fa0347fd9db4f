"""One model written naturally, and written for the compiler, with its action decoded by hand."""

from collections.abc import Iterator

import scipy.stats

import adprun
from benchmarks.timing import alternating, figure


class Natural(adprun.EventModel):
    """Dual sourcing."""

    sense = "min"
    criterion = "average"
    lead_time: int = 5

    def start(self):
        return (0,) * self.lead_time

    def actions(self):
        return adprun.Choices(regular=range(5), rush=range(9))

    def allowed(self, state, order):
        return state[0] + order.rush >= 0 and sum(x for x in state) + sum(order) <= 24

    def events(self):
        return scipy.stats.randint(0, 5)

    def transition(self, state, order, demand):
        regular, rush = order
        stock = state[0] + rush - demand
        cost = 10 * rush + 5 * max(stock, 0) + 495 * max(-stock, 0)
        return (stock + state[1], *state[2:], regular), cost

    @adprun.rule
    def refill(self, state):
        return min(2, max(0, 12 - sum(state))), min(8, max(0, 4 - state[0]))


class ByHand(Natural):
    def actions(self):
        return range(45)

    def allowed(self, state, action):
        return state[0] + action % 9 >= 0 and state.sum() + action // 9 + action % 9 <= 24

    def transition(self, state, action, demand):
        regular, rush = action // 9, action % 9
        stock = state[0] + rush - demand
        for k in range(len(state) - 1):
            state[k] = state[k + 1]
        state[0] += stock
        state[-1] = regular
        return 10 * rush + 5 * max(stock, 0) + 495 * max(-stock, 0)

    @adprun.rule
    def refill(self, state):
        return 9 * min(2, max(0, 12 - state.sum())) + min(8, max(0, 4 - state[0]))


def _solved(kind: type[Natural]) -> float:
    return adprun.solve(kind(lead_time=6)).estimate


def _simulated(kind: type[Natural]) -> float:
    env = kind()
    return adprun.evaluate(env, env.refill, max_states=0, max_steps=200_000, bound="none").value


def natural_against_by_hand(repeats: int) -> Iterator[list[str]]:
    yield ["dual sourcing", "natural (s)", "by hand (s)", "ratio"]
    for name, work in {"solved exactly": _solved, "a rule, simulated": _simulated}.items():
        assert abs(work(Natural) - work(ByHand)) < 1e-6
        natural, by_hand = alternating(
            repeats, lambda work=work: work(Natural), lambda work=work: work(ByHand)
        )
        yield [name, figure(natural), figure(by_hand), figure(natural / by_hand)]
