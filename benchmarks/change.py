"""How steady a history is, and how much change it finds, beside a map made for each year alone.

Name parts to run only those, as in `python benchmarks/change.py without_change`.
"""

import sys
import tempfile
import warnings
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from real_data import BANDS, DATA
from series import make_series, write_catalog, write_raster

import stormgrid
from stormgrid.loads.coefficients import load_coefficients

BUILT = (21, 22, 23, 24)
CASES = {
    "20 years, 7 classes": (range(1995, 2015), 2010, {}),
    "20 years, leafy suburbs planted": (range(1995, 2015), 2010, {"is_leafy": True}),
    "4 years, 12 classes": (range(2014, 2018), 2014, {"is_fine": True}),
    "4 years, 12 classes, drawn sites": (
        range(2014, 2018),
        2014,
        {"is_fine": True, "as_sites": True},
    ),
    "3 years, 7 classes": (range(2015, 2018), 2017, {}),
}
UNCHANGING = {
    "3 years, 7 classes": (range(2015, 2018), 2017, {}),
    "4 years, 12 classes": (range(2014, 2018), 2014, {"is_fine": True}),
    "8 years, 7 classes": (range(2010, 2018), 2014, {}),
    "8 years, 12 classes": (range(2010, 2018), 2014, {"is_fine": True}),
    "8 years, drawn sites": (range(2010, 2018), 2014, {"as_sites": True}),
    "20 years, 7 classes": (range(1995, 2015), 2010, {}),
}
VARIANTS = {
    "by class": {},
    "imperviousness per pixel": {"imperviousness": "vegetation"},
    "rules": {
        "rules": [{"then": 24, "when": ["class is 22", "distance to 41 > 90"]}],
        "neighbour_rule": True,
    },
}
SEED = 100  # the defaults were chosen on draws with lower seeds
N_DRAWS = 4  # of each series with nothing planted
ENDS = ("", "_low", "_high")


def land_use_of(store):
    return xr.open_zarr(store, chunks=None).land_use


def joined_and_apart(pipeline, years):
    """(year, y, x) codes from a history and from a run per year, and the history's record."""
    result = stormgrid.history(pipeline, progress=False)
    joined, apart = land_use_of(result.path / "history.zarr").sel(year=list(years)), []
    for year in years:
        own = pipeline | {
            "scenes": pipeline["scenes"] | {"dates": str(year)},
            "output": {"path": result.path.parent / str(year)},
        }
        apart.append(land_use_of(stormgrid.run(own, progress=False).path / "mosaic.zarr"))
    return joined.to_numpy(), np.array(apart), result.record


def flicker(maps, is_stable):
    """The share of stable pixels whose class differs from the year before, where both have one."""
    is_known = np.isfinite(maps[1:] + maps[:-1]) & is_stable
    return (maps[1:] != maps[:-1])[is_known].mean()


def found(maps, years, built_in):
    """The share of the planted pixels that last became built within a year of their date."""
    own = maps[:, built_in > 0]
    is_open = np.isfinite(own) & ~np.isin(own, BUILT)
    last_open = len(years) - 1 - is_open[::-1].argmax(axis=0)
    is_after = np.isin(own, BUILT) & (np.arange(len(years))[:, None] > last_open)
    dated = np.array(years)[is_after.argmax(axis=0)]
    is_found = is_open.any(axis=0) & is_after.any(axis=0)
    return (is_found & (np.abs(dated - built_in[built_in > 0]) <= 1)).mean()


def synthetic(folder):
    print("Synthetic series: stable pixels that change in a year; planted change found")
    for at, (name, (years, label_year, options)) in enumerate(CASES.items()):
        series = make_series(folder / str(at), list(years), label_year, seed=SEED + at, **options)
        *both, record = joined_and_apart(series.pipeline, years)
        joined, apart = (
            f"{flicker(maps, series.is_stable):5.1%}; {found(maps, years, series.built_in):3.0%}"
            for maps in both
        )
        print(f"  {name:34} history {joined}   yearly maps {apart}")
        print(f"  {'':34} {planted_load(series, record['change'], options)}", flush=True)


def in_words(change):
    ends = (change[f"TP_change_percent{end}"] for end in ENDS)
    return "{:+.1f} % ({:+.1f} to {:+.1f})".format(*ends)


def planted_load(series, change, options):
    """The reported change in TP, beside what the table gives for the planted plots."""
    table = load_coefficients("nsqd")
    mg_l = table.runoff_coefficient * table.concentration_mg_l[table.pollutants.index("TP")]
    town, forest = map(table.codes.index, ("24" if options.get("is_fine") else "22", "41"))
    with rasterio.open(series.pipeline["land_use"]["labels"]) as file:
        m2 = np.count_nonzero(series.built_in) * np.prod(file.res)
    kg = (mg_l[town] - mg_l[forest]) * series.pipeline["loads"]["rainfall_mm"] * m2 / 1e6
    return f"TP {in_words(change)}, for a planted {100 * kg / change['TP_kg_baseline']:+.1f} %"


def without_change(folder):
    print("With nothing planted: the change in TP, in percent, whose interval should hold 0")
    rows = []
    for at, (name, (years, label_year, options)) in enumerate(N_DRAWS * [*UNCHANGING.items()]):
        own, seed = folder / str(at), 10 * SEED + at
        pipeline = make_series(own, [*years], label_year, seed=seed, n_plots=0, **options).pipeline
        pipeline["area"] = {"cell_size_m": 2_000}
        for variant, keys in VARIANTS.items():
            varied = pipeline | {"land_use": pipeline["land_use"] | keys}
            result = stormgrid.history(varied, progress=False)
            whole, cells = result.record["change"], pd.read_csv(result.path / "trends.csv")
            value, low, high = (whole[f"TP_change_percent{end}"] for end in ENDS)
            print(f"  {name:21} {variant:25} {value:+.1f} ({low:+.1f} to {high:+.1f})", flush=True)
            rows.append(
                {
                    "variant": variant,
                    "change": value,
                    "size": abs(value),
                    "half_width": (high - low) / 2,
                    "holds": holds_zero(whole, "change"),
                    "trend_holds": holds_zero(whole, "trend"),
                    "cells_hold": holds_zero(cells[cells.TP_kg_baseline > 0], "change").mean(),
                }
            )
    print(pd.DataFrame(rows).groupby("variant").mean().round(3).to_string())


def holds_zero(row, name):
    return (row[f"TP_{name}_percent_low"] <= 0) & (row[f"TP_{name}_percent_high"] >= 0)


def northampton(folder):
    print("Northampton's NLCD maps and imperviousness from 2004: the change in TP, in percent")
    years = 2004, 2006, 2008, 2011, 2013, 2016, 2019
    history = {
        key: {year: DATA / f"northampton/{name}_{year}.tif" for year in years}
        for key, name in (("maps", "land_cover"), ("impervious", "impervious"))
    }
    methods = [{"runoff": own} for own in ("table", "fitted", "impervious", "morgan", "simple")]
    for keys in (*methods, {"wet_days": 125, "soil_groups": "C"}):
        loads = {"coefficients": "nsqd", "rainfall_mm": 1170} | keys
        pipeline = {"history": history, "loads": loads, "output": {"path": folder}}
        print(f"  {in_words(stormgrid.history(pipeline, progress=False).record['change'])}", keys)


def forest_pixels(folder):
    """Harvard Forest has no town, so its two classes are its evergreen and its deciduous half.

    They are told apart by the winter greenness of all the years, and mapped from each summer.
    """
    stored = np.load(DATA / "landsat-series/harvard_forest_row50.npz")
    days = [date.fromordinal(int(day)) for day in stored["dates"]]
    month, year = (np.array([getattr(day, part) for day in days]) for part in ("month", "year"))
    bands = np.where(stored["Y"][7] == 0, stored["Y"][:6], np.nan)
    winter = np.nanmedian(bands[:, (month >= 11) | (month <= 4)], axis=1)
    greenness = winter[3] / winter[2]
    labels = np.where(greenness > np.median(greenness), 42, 41).astype(np.uint8)
    place = "EPSG:32618", rasterio.Affine(30, 0, 730_005, 0, -30, 4_713_015)
    files = {}
    for own in np.unique(year).tolist():
        summer = np.nanmedian(bands[:, (year == own) & (month >= 6) & (month <= 9)], axis=1)
        if np.isfinite(summer).any():
            counts = np.nan_to_num(summer.clip(1)).astype(np.uint16)
            files[own] = write_raster(folder / f"{own}.tif", counts[:, None], *place)
    pipeline = {
        "scenes": {"catalog": write_catalog(folder, files, BANDS), "dates": "2000"},
        "land_use": {"labels": write_raster(folder / "labels.tif", labels[None, None], *place)},
        "loads": {"coefficients": "nsqd", "rainfall_mm": 1100},
        "history": {"years": list(files)},
        "output": {"path": folder / "out"},
    }
    joined, apart, _ = joined_and_apart(pipeline, list(files))
    print(f"Real forest pixels, {len(files)} summers: a year looks like change in")
    print(f"  {flicker(joined, True):.1%} with the chain, and {flicker(apart, True):.1%} without")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        part.__name__: part for part in (northampton, forest_pixels, without_change, synthetic)
    }
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
