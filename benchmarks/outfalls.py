"""Loads against the outfalls of the National Stormwater Quality Database.

Each state is predicted by a table that was fitted without it. `--plot FILE` draws the result.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from real_data import DATA

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # `fitting` is not installed

from outfall_maps import RAIN_MM, predict

from fitting.cleaning import gauged_storms, samples
from fitting.data import LAND_USES, read_database
from fitting.table import fit_table
from stormgrid.loads.coefficients import parse_built_in

WITHIN_2 = {"TP": 0.6, "TN": 0.7, "TSS": 0.5}
LEARNT = ("TSS", "Zn", "TP")
N_FOLDS, FEWEST_STORMS, FEWEST_SITES = 8, 3, 4


def held_out_tables(sites, storms):
    """Each group of states' sites, with a table that has seen none of them."""
    states = sites.state.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    fold = sites.state.map({state: at % N_FOLDS for at, state in enumerate(states.index)})
    has_uses = sites[list(LAND_USES)].sum(axis=1) > 0
    for at in range(N_FOLDS):
        text = fit_table(sites[fold != at], storms, (*WITHIN_2, "Zn"), sweeps=200)
        yield sites[(fold == at) & has_uses], parse_built_in(text, "nsqd")


def predicted_per_rain(totals, pollutant):
    """Load per unit of rain, in mg/L, with its interval where there is one."""
    if pollutant == "TN" and "TN_kg" not in totals:
        totals = totals.assign(TN_kg=totals.TKN_kg + totals.NO2_3_kg)
    kg = totals.reindex(columns=[f"{pollutant}_kg{end}" for end in ("", "_low", "_high")])
    megalitres = totals.area_ha * RAIN_MM / 100
    return kg.div(megalitres, axis=0).set_axis(["predicted", "low", "high"], axis=1)


def measured_per_rain(sites, storms, pollutant, fewest=FEWEST_STORMS, strict=True):
    sampled = samples(sites, storms, pollutant, strict)
    sampled = sampled[sampled.index.isin(gauged_storms(sites, storms, strict).index)]
    load = halve_non_detects(sampled) * sampled.runoff_mm
    by_site = sampled.assign(load=load).groupby("site")
    sums = by_site[["load", "rain_mm", "runoff_mm"]].sum()[by_site.size() >= fewest]
    return sums.assign(measured=sums.load / sums.rain_mm)


def halve_non_detects(sampled):
    return sampled.value.mask(sampled.is_censored, sampled.value / 2)


def score(pairs):
    ratio = pairs.predicted / pairs.measured
    inside = pairs.measured.between(pairs.low, pairs.high)
    return {
        "sites": len(pairs),
        "median": ratio.median(),
        "summed": pairs.predicted.sum() / pairs.measured.sum(),
        "within 2": ratio.between(0.5, 2).mean(),
        "in interval": inside.mean() if pairs.low.notna().all() else np.nan,
    }


def verdict(scores, pollutant):
    targets = {"median": (0.7, 1.4), "summed": (0.75, 1.3), "in interval": (0.85, 0.95)}
    targets["within 2"] = (WITHIN_2[pollutant], 1)
    missed = [name for name, (low, high) in targets.items() if not low <= scores[name] <= high]
    return f"MISSED: {', '.join(missed)}" if missed else "met"


def score_loads(sites, storms, folds):
    """Prints the scores, and returns the main selection's pairs by pollutant."""
    folds = [(some.dropna(subset="impervious"), table) for some, table in folds]
    scored = pd.concat(some for some, _ in folds)
    totals = {"nsqd": pd.concat(predict(some, table) for some, table in folds)}
    totals |= {name: predict(scored, name) for name in ("nlcd", "nurp")}
    cases = [(name, FEWEST_STORMS, True) for name in totals]
    cases += [("nsqd", 5, True), ("nsqd", 3, False), ("nsqd", 5, False)]
    rows, main = [], {}
    for pollutant in WITHIN_2:
        for name, fewest, strict in cases:
            measured = measured_per_rain(sites, storms, pollutant, fewest, strict)
            pairs = measured.join(predicted_per_rain(totals[name], pollutant), how="inner")
            main.setdefault(pollutant, pairs)
            case = {"": pollutant, "table": name, "storms": fewest, "cleaned": strict}
            targets = verdict(score(pairs), pollutant) if name == "nsqd" else ""
            rows.append(case | score(pairs) | {"targets": targets})
    print(pd.DataFrame(rows).round(2).to_string(index=False))
    runoff = totals["nsqd"].runoff_m3 / (totals["nsqd"].area_ha * RAIN_MM * 10)
    for pollutant, pairs in main.items():
        of_runoff = np.log(pairs.runoff_mm / pairs.rain_mm / runoff[pairs.index])
        of_concentration = np.log(pairs.measured / pairs.predicted) - of_runoff
        correlation = of_runoff.corr(of_concentration)
        print(
            f"{pollutant}: errors of runoff and concentration correlate by {correlation:.2f}; "
            f"{(pairs.measured < pairs.low).sum()} sites lie below their interval and "
            f"{(pairs.measured > pairs.high).sum()} above; the three largest make "
            f"{pairs.measured.nlargest(3).sum() / pairs.measured.sum():.0%} of the sum"
        )
    return main


def learn_from_neighbours(sites, table, sampled):
    """One place's sites, each predicted without samples and with those of the other half."""
    order = np.random.default_rng(0).permutation(sites.index)
    after = []
    for given, scored in ((order[::2], order[1::2]), (order[1::2], order[::2])):
        rows = pd.concat(_as_samples(one[one.site.isin(given)], p) for p, one in sampled.items())
        after.append(predict(sites, table, rows).loc[scored])
    return pd.concat(after)


def _as_samples(sampled, pollutant):
    """Undated storms are given a day of their own, since the table of samples needs one."""
    spare = pd.Timestamp("1970-01-01") + pd.to_timedelta(sampled.index.to_series(), "D")
    return pd.DataFrame(
        {
            "watershed": "site " + sampled.site.astype(str),
            "date": sampled.date.fillna(spare).dt.strftime("%Y-%m-%d"),
            f"{pollutant} (mg/L)": np.where(sampled.is_censored, "<", "")
            + sampled.value.astype(str),
        }
    )


def score_learning(sites, storms, folds, strict):
    sampled = {pollutant: samples(sites, storms, pollutant, strict) for pollutant in LEARNT}
    counts = pd.DataFrame({p: one.groupby("site").size() for p, one in sampled.items()})
    usable = counts.index[(counts >= FEWEST_STORMS).all(axis=1)]
    before, after = [], []
    for some, table in folds:
        some = some[some.index.isin(usable)]
        some = some[some.groupby("place").place.transform("size") >= FEWEST_SITES]
        before.append(predict(some, table))
        after += [learn_from_neighbours(of, table, sampled) for _, of in some.groupby("place")]
    print(f"\nWith half of a place's sites as monitoring, in {len(after)} places ({strict=}):")
    before, after = pd.concat(before), pd.concat(after)
    for pollutant, one in sampled.items():
        measured = halve_non_detects(one).groupby(one.site).mean()[before.index]
        errors = [
            np.sqrt((np.log(1000 * t[f"{pollutant}_kg"] / t.runoff_m3 / measured) ** 2).mean())
            for t in (before, after)
        ]
        fall = 1 - errors[1] / errors[0]
        target = "" if pollutant == "TP" else " (met)" if fall >= 0.15 else " (MISSED)"
        loads = score(
            measured_per_rain(sites, storms, pollutant)
            .join(predicted_per_rain(after, pollutant), how="inner")
            .join(sites.impervious.dropna(), how="inner")
        )
        print(
            f"{pollutant}: RMS log error of concentration at {len(measured)} sites "
            f"{errors[0]:.2f} to {errors[1]:.2f}, {fall:.1%} less{target}; intervals hold "
            f"{loads['in interval']:.0%} of {loads['sites']} measured loads"
        )


def plot(pairs_by_pollutant, path):
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    for axes, (name, pairs) in zip(figure.subplots(1, 3), pairs_by_pollutant.items(), strict=True):
        ends = np.array([pairs.measured.min() / 1.5, pairs.measured.max() * 1.5])
        axes.fill_between(ends, ends / 2, ends * 2, color="0.9", label="Within a factor of 2")
        axes.plot(ends, ends, color="0.4", linewidth=1)
        axes.vlines(pairs.predicted, pairs.low, pairs.high, alpha=0.15, label="90 % interval")
        axes.scatter(pairs.predicted, pairs.measured, s=12, color="#0b3c5d", zorder=3)
        axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends, aspect=1)
        axes.set(title=f"{name}, {len(pairs)} sites", xlabel="Predicted (mg per litre of rain)")
    figure.axes[0].set_ylabel("Measured (mg per litre of rain)")
    figure.axes[0].legend(loc="upper left", frameon=False, fontsize=8)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path)
    plot_path = parser.parse_args().plot
    database = read_database(DATA / "nsqd")
    tables = list(held_out_tables(*database))
    results = score_loads(*database, tables)
    if plot_path:
        plot(results, plot_path)
    score_learning(*database, tables, strict=True)
    score_learning(*database, tables, strict=False)
