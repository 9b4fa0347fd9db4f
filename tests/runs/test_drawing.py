"""What a chart's colours mean."""

import io

import matplotlib.image
import numpy as np
from matplotlib.colors import to_rgb

from adprun.reports.drawing import COLOURS, draw
from adprun.reports.page import Chart, Panel, Series


def test_an_action_has_one_colour_in_the_shares_and_the_map():
    bands = [Series("wait", [0, 1], [0.5]), Series("serve", [0, 1], [0.5])]
    shares = Panel("step", "share", bands, "shares")
    only_serving = Series("action", [0, 1], [[0]], [0, 1])
    chart = Chart("policy", "", [shares, Panel("x", "y", [only_serving], "map", classes=["serve"])])
    image = matplotlib.image.imread(io.BytesIO(draw(chart)))
    in_the_map = image[len(image) // 2, int(0.7 * image.shape[1]), :3]
    np.testing.assert_allclose(in_the_map, to_rgb(COLOURS[1]), atol=0.01)
