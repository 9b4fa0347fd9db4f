"""The same shop with a compiled step, which lets simulation methods run at any capacity."""

from typing import Any

from shop import Shop

import adprun


def step(params: Any, state: Any, order: int, rng: Any, out: Any) -> float:
    _, price, order_fee, holding_cost = params
    held = state[0] + order
    sold = min(held, int(3 * adprun.uniform(rng)))
    out[0] = held - sold
    return price * sold - order_fee * (order > 0) - holding_cost * held


def action_count(params: Any, state: Any) -> int:
    return min(6, params[0] - state[0]) + 1


class FastShop(Shop):
    def simulator(self) -> adprun.Simulator:
        return adprun.Simulator(
            step=step,
            action_count=action_count,
            action_names=[str(order) for order in range(7)],
            starts=[[0]],
            params=(self.capacity, self.price, self.order_fee, self.holding_cost),
        )
