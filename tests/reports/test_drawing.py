"""What a chart's colours mean, and who draws it."""

import io
import json
import os
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from adprun.reports import images
from adprun.reports.drawing import COLOURS, draw
from adprun.reports.page import Chart, Page, Panel, Series
from tests.helpers import run


def test_an_action_has_one_colour_in_the_shares_and_the_map():
    bands = [Series("wait", [0, 1], [0.5]), Series("serve", [0, 1], [0.5])]
    shares = Panel("step", "share", bands, "shares")
    only_serving = Series("action", [0, 1], [[0]], [0, 1])
    chart = Chart("policy", "", [shares, Panel("x", "y", [only_serving], "map", classes=["serve"])])
    image = matplotlib.image.imread(io.BytesIO(draw(chart)))
    in_the_map = image[len(image) // 2, int(0.7 * image.shape[1]), :3]
    np.testing.assert_allclose(in_the_map, to_rgb(COLOURS[1]), atol=0.01)


def test_a_number_has_one_colour_in_all_the_maps_of_its_quantity():
    def cells(*numbers):
        return Panel("x", "y", [Series("order", [0, 1, 2], [numbers], [0, 1])], "map")

    image = matplotlib.image.imread(io.BytesIO(draw(Chart("", "", [cells(0, 2), cells(2, 5)]))))
    row = image[len(image) // 2]
    np.testing.assert_array_equal(row[int(0.3 * len(row))], row[int(0.6 * len(row))])


@pytest.mark.parametrize("forks", [True, False])
def test_other_processes_draw_the_same_charts_in_the_same_order(forks, monkeypatch):
    def refuse():
        raise OSError("Cannot allocate memory")

    monkeypatch.setattr(images, "thread_count", lambda: 2)
    monkeypatch.setattr("adprun.core.processes.has_foreign_threads", lambda: False)  # pytest's own
    if not forks:
        monkeypatch.setattr(os, "fork", refuse)
    line = Panel("x", "y", [Series("", [0, 1], [0, 1])])
    charts = [Chart("", "", [line] * count) for count in (3, 1, 2)]
    with images.images_soon() as soon:
        assert soon(charts) == list(map(draw, charts))


def test_each_side_of_a_coin_has_its_own_panels_and_values():
    run("env=tests.released.Errand", "algo=exact")
    page = Page.restore(json.loads(Path("run/report.json").read_text()))
    (chart,) = (block for block in page.blocks if block.name == "policy")
    at_home = {p.title: p.series[0].y[0] for p in chart.panels if p.y_label == "value"}
    assert at_home == pytest.approx({"on 70% of the paths": 2.0, "on 30% of the paths": 0.0})
