"""The nsqd table, and the script that fits it, on synthetic samples with a known answer."""

import numpy as np
import pandas as pd
import pytest

from fitting.concentration import fit_concentration
from fitting.data import places
from fitting.runoff import fit_runoff
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.spread import RUNOFF

N_PLACES, N_SITES, N_STORMS = 60, 300, 12
PLACE_OF = np.arange(N_SITES) % N_PLACES
SITE_OF = np.arange(N_SITES).repeat(N_STORMS)


def test_only_water_sheds_nothing_and_every_mean_has_its_spread():
    table = load_coefficients("nsqd")
    is_land = ~np.isin(table.names, ("water", "open_water"))
    assert (table.concentration_mg_l[:, is_land] > 0).all()
    assert (table.concentration_cv[:, is_land] > 0).all()
    assert (table.runoff_coefficient[~is_land] == 0).all()
    assert set(table.spreads) == {RUNOFF, *table.pollutants}
    assert set(table.codes) - {""} == set(load_coefficients("nlcd").codes)
    intercept, slope = table.runoff_line
    on_line = intercept + slope * table.impervious[is_land]
    assert table.runoff_coefficient[is_land] == pytest.approx(on_line, abs=0.002)


def test_nitrogen_is_about_the_sum_of_its_parts():
    table = load_coefficients("nsqd")
    of = dict(zip(table.pollutants, table.concentration_mg_l, strict=True))
    assert of["TKN"] + of["NO2_3"] == pytest.approx(of["TN"], rel=0.1)


def test_spellings_of_a_place_are_joined_within_a_state():
    rows = [
        ("MD", "Prince George's", "-"),
        ("MD", "Prince_Georges_County", "-"),
        ("NC", "Mecklenburg", "Charlotte"),
        ("NC", "-", "City_of_Charlotte"),
        ("TX", "-", "Arlington"),
        ("VA", "-", "Arlington"),
    ]
    found = places(pd.DataFrame(rows, columns=["state", "county", "city"]))
    assert list(pd.factorize(found)[0]) == [0, 0, 1, 1, 2, 3]


def _factors(rng, *deviations):
    """Lognormal factors of place, site and storm, whose product has a mean of 1."""
    place, site, storm = (rng.normal(size=n) for n in (N_PLACES, N_SITES, len(SITE_OF)))
    levels = (((place - place.mean()) / place.std())[PLACE_OF][SITE_OF], site[SITE_OF], storm)
    return np.exp(sum(d * level - d**2 / 2 for d, level in zip(deviations, levels, strict=True)))


def test_means_and_spreads_are_recovered_with_a_third_not_detected():
    rng = np.random.default_rng(1)
    is_shop = rng.random(N_SITES) < 0.5
    values = np.where(is_shop, 20, 10)[SITE_OF] * _factors(rng, 0.5, 0.4, 0.8)
    limit = np.quantile(values, 1 / 3)
    samples = pd.DataFrame(
        {"site": SITE_OF, "value": values.clip(limit), "is_censored": values < limit}
    ).assign(is_early=False, rain_mm=10.0, runoff_mm=np.nan)
    shares = pd.DataFrame({"homes": ~is_shop, "shops": is_shop}, dtype=float)
    fit = fit_concentration(samples, pd.Series(PLACE_OF), shares, sweeps=100)
    assert list(fit.mean) == pytest.approx([10, 20], rel=0.12)
    assert fit.spread == pytest.approx((0.5, 0.4, 0.8), abs=0.06)


def test_the_runoff_line_is_the_mean_and_not_the_median():
    rng = np.random.default_rng(1)
    sites = pd.DataFrame({"place": PLACE_OF, "impervious": rng.random(N_SITES)})
    rain = rng.gamma(3, 5, len(SITE_OF))
    ratio = (0.1 + 0.5 * sites.impervious.to_numpy()[SITE_OF]) * _factors(rng, 0.3, 0.4, 0.5)
    storms = pd.DataFrame({"site": SITE_OF, "rain_mm": rain, "runoff_mm": rain * ratio})
    fit = fit_runoff(sites, storms)
    assert fit.coefficient(0.5) == pytest.approx(0.35, rel=0.07)
    assert fit.spread == pytest.approx((0.3, 0.4, 0.5), abs=0.08)
