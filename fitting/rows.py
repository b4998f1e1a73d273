"""The table's rows: the fitted land uses, and NLCD's classes made from them or borrowed."""

import numpy as np
import pandas as pd

from fitting.data import LAND_USES
from stormgrid.loads.coefficients import load_coefficients

CURVE_NUMBERS = ["cn_a", "cn_b", "cn_c", "cn_d"]
PAVED_CN, LAWN_CN = 98, np.array([39, 61, 74, 80])  # TR-55, open space in good condition
DEVELOPED = {21: (0.0, 0.2), 22: (0.2, 0.5), 23: (0.5, 0.8), 24: (0.8, 1.0)}  # NLCD's definitions
OPEN_WATER, ICE, BARREN, FOREST, WETLANDS = 11, 12, 31, 41, (90, 95)
BORROWED = ("TN", "TP", "BOD", "TSS")
BORROWED_CV, STAND_IN_CV = 0.7, 1.0  # judgements, since nothing here measures these classes


def typical_imperviousness(sites):
    """Each land use's mean, over the sites that it covers by at least four fifths."""
    return pd.Series({use: sites.impervious[sites[use] >= 0.8].mean() for use in LAND_USES})


def runoff_shares(sites, coefficients):
    """Each land use's share of each site's runoff."""
    volumes = sites[list(LAND_USES)] * coefficients
    return volumes.div(volumes.sum(axis=1), axis=0).fillna(0)


def table_rows(sites, shares, runoff, fits):
    """One row per class. `fits` holds each pollutant's fit."""
    impervious = typical_imperviousness(sites)
    rows = [
        {"code": "", "name": use}
        | _urban_ground(impervious[use], runoff)
        | _mixed(fits, pd.Series({use: 1.0}))
        for use in LAND_USES
    ]
    water = dict.fromkeys(list(rows[0])[2:], 0)
    rows.append({"code": "", "name": "water"} | water)
    nlcd = load_coefficients("nlcd")
    for at, code in enumerate(map(int, nlcd.codes)):
        if code == OPEN_WATER:
            values = water
        elif code in DEVELOPED:
            low, high = DEVELOPED[code]
            values = _urban_ground((low + high) / 2, runoff)
            values |= _mixed(fits, _mix_in_band(sites, shares, low, high))
        else:
            values = {"impervious": 0, "runoff_coefficient": runoff.intercept}
            values |= dict(zip(CURVE_NUMBERS, nlcd.curve_number[at], strict=True))
            values |= _undeveloped(fits, _borrowed(nlcd, code))
        rows.append({"code": code, "name": nlcd.names[at]} | values)
    return pd.DataFrame(rows)


def _urban_ground(impervious, runoff):
    impervious = round(impervious, 2)
    curve_numbers = np.round(impervious * PAVED_CN + (1 - impervious) * LAWN_CN)
    ground = {"impervious": impervious, "runoff_coefficient": runoff.coefficient(impervious)}
    return ground | dict(zip(CURVE_NUMBERS, curve_numbers, strict=True))


def _mix_in_band(sites, shares, low, high):
    """Freeways are left out, since far more of them are monitored than their area warrants."""
    in_band = sites.impervious.between(low, high, inclusive="both" if high == 1 else "left")
    mix = shares[in_band].drop(columns="freeway").sum()
    return mix / mix.sum()


def _mixed(fits, mix):
    values = {}
    for pollutant, fit in fits.items():
        parts = (fit.mean * mix).dropna()
        values[pollutant] = parts.sum()
        values[f"{pollutant}_cv"] = np.sqrt(((parts * fit.cv) ** 2).sum()) / parts.sum()
    return values


def _borrowed(nlcd, code):
    """Model My Watershed's concentrations, without its zeros and near-zeros of solids."""

    def of_class(code):
        values = nlcd.concentration_mg_l[:, nlcd.codes.index(str(code))]
        return {name: values[nlcd.pollutants.index(name)] for name in BORROWED}

    if code == BARREN:
        return {}
    if code in WETLANDS:
        return of_class(code) | {"TSS": of_class(FOREST)["TSS"]}
    return of_class(FOREST if code == ICE else code)


def _undeveloped(fits, borrowed):
    """Urban open land stands in for whatever is not borrowed."""
    means = {pollutant: fit.mean["open"] for pollutant, fit in fits.items()}
    if "TN" in borrowed and {"TKN", "NO2_3"} <= set(means):
        scale = borrowed["TN"] / (means["TKN"] + means["NO2_3"])
        means |= {part: means[part] * scale for part in ("TKN", "NO2_3")}
    values = {}
    for pollutant, mean in means.items():
        values[pollutant] = borrowed.get(pollutant, mean)
        values[f"{pollutant}_cv"] = BORROWED_CV if pollutant in borrowed else STAND_IN_CV
    return values
