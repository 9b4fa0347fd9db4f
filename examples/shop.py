"""A model of your own: a shop that reorders a single product."""

import adprun


class Shop(adprun.PlainEnvironment):
    """Each day: order, receive at once, then meet a demand of 0, 1 or 2 if there is stock."""

    capacity: int = 10
    price: float = 5.0
    order_fee: float = 4.0
    holding_cost: float = 0.2

    def start(self) -> int:
        return 0

    def actions(self, stock: int) -> range:
        return range(min(6, self.capacity - stock) + 1)

    def outcomes(self, stock: int, order: int) -> list[tuple[float, int, float]]:
        held = stock + order
        cost = self.order_fee * (order > 0) + self.holding_cost * held
        sales = [min(held, demand) for demand in (0, 1, 2)]
        return [(1 / 3, held - sold, self.price * sold - cost) for sold in sales]
