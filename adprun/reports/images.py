"""A page's charts as PNG files, on two cores. matplotlib is imported only where it draws."""

from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from itertools import accumulate
from typing import TypeAlias

from adprun.core.processes import meanwhile, standing_by
from adprun.core.threads import thread_count
from adprun.reports.page import Chart

Images: TypeAlias = Callable[[list[Chart]], list[bytes]]


def images_of(charts: list[Chart]) -> list[bytes]:
    return _drawn(charts, is_shared=thread_count() > 1) if charts else []


@contextmanager
def images_soon() -> Iterator[Images]:
    """Yield `images_of`, as done by a process that imports matplotlib in the meantime."""
    if thread_count() < 2:
        yield images_of
        return
    prepare = partial(import_module, "adprun.reports.drawing")
    with standing_by(prepare, partial(_drawn, is_shared=True)) as ask:
        yield lambda charts: ask(charts) or images_of(charts)


def _drawn(charts: list[Chart], is_shared: bool) -> list[bytes]:
    """Return the charts' images.

    If the work is shared, a second process takes the charts with the fewest panels.
    """
    from adprun.reports.drawing import draw

    order = sorted(range(len(charts)), key=lambda k: len(charts[k].panels))
    panels = list(accumulate(len(charts[k].panels) for k in order))
    cut = bisect(panels, panels[-1] / 2) if is_shared and charts else 0
    if not cut:
        return list(map(draw, charts))

    def drawn(numbers: list[int]) -> dict[int, bytes]:
        return {k: draw(charts[k]) for k in numbers}

    with meanwhile(partial(drawn, order[:cut])) as others:
        found = drawn(order[cut:]) | (others() or drawn(order[:cut]))
    return [found[k] for k in range(len(charts))]
