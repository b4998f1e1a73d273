"""What the pages of `compare`, `impervious` and `water` say."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

import stormgrid
from stormgrid.loads.change import _could_be_map_error
from tests.stages.impervious.test_command import Street
from tests.stages.water.test_command import Lake


def test_no_change_is_not_put_down_to_map_error():
    before, after = (
        SimpleNamespace(estimate=np.array(loads), map_variance=np.ones(4), of_map=True)
        for loads in ([5, 5, 5, np.nan], [5, 6, 50, np.nan])
    )
    assert _could_be_map_error(before, after, False).tolist() == [False, True, False, None]


@pytest.mark.parametrize(
    ("place", "command", "area"),
    [(Street, stormgrid.map_impervious, "mapped_ha"), (Lake, stormgrid.map_water, "water_ha")],
)
def test_the_title_and_us_units(place, command, area, tmp_path):
    path = place(tmp_path).pipeline(samples=200)
    path.write_text(path.read_text() + '\n[report]\ntitle = "Our <b>town"\nunits = "us"\n')
    result = command(path, progress=False)
    page = (result.path / "report.html").read_text(encoding="utf-8")
    assert "<h1>Our &lt;b&gt;town</h1>" in page
    acres = re.findall(r"([\d,.]+) acres", page.partition('class="lead"')[2].partition("</p>")[0])
    assert float(acres[-1].replace(",", "")) == pytest.approx(result.record[area] * 2.471, rel=0.01)
    assert "hectares" not in page
    assert ", ha<" not in page
