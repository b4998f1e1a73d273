"""Reads the database: each site with its place and land uses, and each storm."""

import re

import numpy as np
import pandas as pd

LAND_USES = ("residential", "commercial", "industrial", "institutional", "freeway", "open")
M2_PER_ACRE = 4046.856
MM_PER_INCH = 25.4
FIRST_RECENT_YEAR = 1990  # by then little leaded petrol was sold in the United States


def read_database(folder):
    """The sites, indexed by their number, and the storms."""
    sites = _sites(pd.read_csv(folder / "sites.csv", index_col="site"))
    return sites, _storms(pd.read_csv(folder / "events.csv"), sites)


def _sites(raw):
    sites = raw[["name", "state", "database", "controls"]].assign(
        place=places(raw),
        area_m2=raw.area_acres * M2_PER_ACRE,
        # A car park that is recorded as 9 % impervious.
        impervious=raw.pct_impervious.mask(raw.name == "1 PKG") / 100,
    )
    return sites.join(_land_use_shares(raw))


def places(raw):
    """A county, or else a city, within its state, under one spelling."""
    county, city = raw.county.map(_plain), raw.state + " " + raw.city.map(_plain)
    county = (raw.state + " " + county + " county").where(county != "")
    county_of_city = county.groupby(city).first().drop(raw.state + " ", errors="ignore")
    return county.fillna(city.map(county_of_city)).fillna(city)


def _plain(name):
    words = re.sub(r"[^a-z ]", "", name.lower().replace("_", " "))
    words = re.sub(r"\b(city of|city|county|co)\b", "", words)
    return " ".join(words.split()).removesuffix("s")  # Prince George, and Prince George's


def _land_use_shares(raw):
    """Shares of the area whose use is known. All are 0 where none is."""
    percent = raw.rename(columns={"pct_open_space": "pct_open"})
    shares = pd.DataFrame({use: percent[f"pct_{use}"].fillna(0.0) for use in LAND_USES})
    main = raw.land_use.str.lower().str.removesuffix(" space")
    for use in LAND_USES:
        shares.loc[(shares.sum(axis=1) == 0) & (main == use), use] = 1
    return shares.div(shares.sum(axis=1), axis=0).fillna(0)


def _storms(raw, sites):
    date = pd.to_datetime(raw.date, errors="coerce")
    is_nurp = raw.site.map(sites.database) == "NURP"
    storms = raw.assign(
        date=date,
        is_early=is_nurp | (date.dt.year < FIRST_RECENT_YEAR),
        rain_mm=raw.rain_in.where(raw.rain_in > 0) * MM_PER_INCH,
        runoff_mm=raw.runoff_in * MM_PER_INCH,
        not_detected=raw.not_detected.fillna(""),
    )
    # Some storms reached the database twice, under two names for their site.
    key = storms[["date", "TSS", "TP"]].assign(place=storms.site.map(sites.place))
    return storms[~(key.duplicated() & np.all(key.notna(), axis=1))]
