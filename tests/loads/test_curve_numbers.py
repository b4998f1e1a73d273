"""A year of curve numbers, against simulated daily storms; and a table's fitted runoff line."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest

import stormgrid
from stormgrid import InputError, StormgridWarning
from stormgrid.loads.coefficients import load_coefficients
from tests.synthetic import on_grid

YEAR = {"rainfall_mm": 1170, "wet_days": 110}


def runoff_mm(codes, table="nlcd", **options):
    loads = stormgrid.estimate_loads(on_grid(np.array([codes, codes])), table, **options)
    return loads.runoff.to_numpy()[0]


def raster(*values):
    return on_grid(np.array([values, values], float))


def table_of(**columns):
    codes = range(1, 1 + len(columns["cn"]))
    return pd.DataFrame({"code": codes, **columns, "TSS": 100})


def simulated_mm(curve_number, rainfall_mm=1170, wet_days=110):
    """The mean year of a million wet days."""
    days = np.random.default_rng(0).weibull(0.75, 1_000_000)
    days *= rainfall_mm / wet_days / math.gamma(1 + 1 / 0.75)
    storage = 25_400 / curve_number - 254
    storms = days[days > 0.2 * storage]
    return ((storms - 0.2 * storage) ** 2 / (storms + 0.8 * storage)).sum() / len(days) * wet_days


def near(expected):
    return pytest.approx(expected, rel=0.01, abs=0.3, nan_ok=True)


@pytest.mark.parametrize(("rainfall_mm", "wet_days"), [(1170, 110), (300, 35), (3000, 150)])
def test_one_surface_sheds_what_daily_storms_do(rainfall_mm, wet_days):
    numbers = [30, 55, 80, 98, 100]
    table = table_of(cn=numbers, impervious=0)
    shed = runoff_mm([1, 2, 3, 4, 5], table, rainfall_mm=rainfall_mm, wet_days=wet_days)
    assert shed == near([simulated_mm(number, rainfall_mm, wet_days) for number in numbers])


def test_a_suburb_sheds_and_a_forest_hardly_does():
    suburb, forest, water = runoff_mm([22, 41, 11], soil_groups="B", **YEAR)
    assert 200 < suburb < 480
    assert 0 < forest < 60
    assert water == 0
    assert suburb == near(0.38 * simulated_mm(98) + 0.62 * simulated_mm((80 - 0.38 * 98) / 0.62))


def test_rasters_of_rain_and_soil_give_what_their_numbers_do():
    rain, soil = raster(1170, 600, 0, np.nan, 900), raster(2, 4, 1, 1, np.nan)
    shed = runoff_mm([22, 23, 12, 11, 22], rainfall_mm=rain, soil_groups=soil, wet_days=110)
    suburb = runoff_mm([22, 22], soil_groups="B", **YEAR)[0]
    town = runoff_mm([23, 23], rainfall_mm=600, soil_groups="D", wet_days=110)[0]
    np.testing.assert_allclose(shed, [suburb, town, *[np.nan] * 3], rtol=1e-5)  # no year is dry


def test_the_unpaved_number_is_bounded():
    table = table_of(cn=[80, 98, 100, 0], impervious=[0.9, 1, 0.5, 0.5])
    paved = simulated_mm(98)
    expected = [0.9 * paved + 0.1 * simulated_mm(30), paved, 1170, 0]
    assert runoff_mm([1, 2, 3, 4], table, **YEAR) == near(expected)


def test_a_measured_raster_gives_the_paved_share():
    measured = raster(0, 1, 0.5, 0.5, np.nan)
    shed = runoff_mm([22, 22, 41, 11, 22], soil_groups="B", impervious=measured, **YEAR)
    lawn, paved, forest = map(simulated_mm, ((80 - 0.38 * 98) / 0.62, 98, 55))
    assert shed == near([lawn, paved, (paved + forest) / 2, 0, np.nan])


def test_a_row_without_imperviousness_is_one_surface():
    table = table_of(name=["housing", "woods"], cn=[75, 55])
    scenario = {"name": "built", "steps": [{"land_use": "housing"}]}
    with pytest.warns(StormgridWarning, match="no `impervious` for [^,]*housing.?, so"):
        assert runoff_mm([1, 2], table, **YEAR) == near([simulated_mm(75), simulated_mm(55)])
    assert runoff_mm([1, 2], table, scenario=scenario, **YEAR) == near([simulated_mm(75)] * 2)
    with pytest.raises(InputError, match="measured imperviousness no longer holds"):
        runoff_mm([1, 2], table, scenario=scenario, impervious=raster(0.5, 0), **YEAR)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rain_days": 30}, "not both"),
        ({"rainfall_mm": None, "storm_mm": 30}, "wet_days is 110"),
        ({"runoff": "simple"}, "wet_days is 110"),
        ({"wet_days": 0}, "from 1 to 366"),
        ({"wet_days": 400}, "from 1 to 366"),
        ({"wet_days": None, "runoff": "curve_number"}, "Give `wet_days`"),
        ({"wet_days": None, "runoff": "fitted"}, "the table nlcd lacks"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        runoff_mm([22, 41], soil_groups="B", **YEAR | options)


def test_rain_days_that_leave_a_suburb_dry_earn_a_warning():
    year = {"rainfall_mm": 1170, "runoff": "curve_number", "soil_groups": "B"}
    with pytest.warns(StormgridWarning, match="developed_low_intensity.*`wet_days`"):
        assert runoff_mm([22, 41], rain_days=110, **year)[0] == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", StormgridWarning)
        runoff_mm([22, 41], rain_days=30, **year)
        runoff_mm([41, 41], rain_days=110, **year)
        runoff_mm([24, 41], rain_days=110, **year | {"soil_groups": "D"})


def test_a_fitted_line_is_the_default_for_a_measured_raster():
    intercept, slope = load_coefficients("nsqd").runoff_line
    site = {"rainfall_mm": 1000, "impervious": raster(0.5, 0.5)}
    assert runoff_mm([22, 11], "nsqd", **site) == near([1000 * (intercept + slope / 2), 0])
    assert runoff_mm([22, 11], "nsqd", runoff="impervious", **site) == near([450, 0])
