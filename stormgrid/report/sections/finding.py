"""The first screen: how much, how sure, from where, and where to look first."""

from typing import Any

import numpy as np
from scipy import ndimage

from stormgrid.loads.ranking import excess_loads, in_reading_order
from stormgrid.loads.totals import LOW_COVERAGE
from stormgrid.loads.units import is_counted, load_column
from stormgrid.report.intervals import runoff_precision
from stormgrid.report.numbers import figure, percent, rounded
from stormgrid.report.pollutant_names import meaning, spelled_out
from stormgrid.report.sections.figures import Figures, PageTable, amount, estimate, scaled, share

_NEAR_TIE = 0.85  # the last leader's load above average, as a share of the first's


def finding(figures: Figures, pollutant: str) -> dict[str, Any]:
    record, unit, column = figures.record, figures.units.mass(pollutant), load_column(pollutant)
    total, likely = estimate(record, column, unit)
    leaders = figures.leaders(pollutant)
    excess = excess_loads(figures.watersheds, pollutant)[leaders.index]
    whole = record[column] or np.nan
    per_area = figures.units.yield_(pollutant)
    show = figures.load_precision(pollutant)
    first = {
        figures.place.capitalize(): [f"{n}. {name}" for n, name in enumerate(leaders.watershed, 1)],
        f"Area, {figures.units.area.label}": [
            rounded(scaled(ha, figures.units.area)) for ha in leaders.mapped_ha
        ],
        figures.load_heading(pollutant): [show(scaled(kg, unit)) for kg in leaders[column]],
        per_area.label: [rounded(scaled(kg, per_area)) for kg in leaders[f"{column}_ha"]],
        "Share of the load": [share(kg / whole) for kg in leaders[column]],
        "Part with data": [
            percent(part) if part < LOW_COVERAGE and figures.area_is_drawn else "-"
            for part in leaders.coverage
        ],
    }
    return {
        "name": spelled_out(pollutant),
        "meaning": meaning(pollutant),
        "is_counted": is_counted(pollutant),
        "total": None if record[column] is None else total,
        "unit": unit.label,
        "likely": None if likely == "-" else likely.replace(" to ", " and "),
        "omits": record.get(f"{pollutant}_interval_omits"),
        "source": _largest_source(figures, column),
        "leader": leaders.watershed.iloc[0] if len(leaders) and whole > 0 else None,
        "leader_load": share(leaders[column].head(1).sum() / whole),
        "leader_land": share(leaders.mapped_ha.head(1).sum() / (record["mapped_ha"] or np.nan)),
        "average": amount(whole / (record["mapped_ha"] or np.nan), per_area),
        "is_near_tie": len(excess) > 2 and excess.iloc[-1] >= _NEAR_TIE * excess.iloc[0],
        "first": PageTable.of(first),
    }


def _largest_source(figures: Figures, column: str) -> tuple[str, str, str] | None:
    """Its name, and its shares of the load and of the land."""
    by_class = figures.by_class[[column, "area_ha"]]
    if len(by_class) < 2 or by_class[column].isna().any() or not by_class[column].sum() > 0:
        return None
    largest = by_class[column].idxmax()
    of_load, of_land = by_class.loc[largest] / by_class.sum()
    return figures.class_names[largest], share(of_load), share(of_land)


def water(figures: Figures) -> dict[str, str]:
    record, units = figures.record, figures.units
    volume_m3, mapped_ha = record["runoff_m3"], record["mapped_ha"]
    depth_mm = figures.runoff_mm(volume_m3, mapped_ha) if volume_m3 is not None else None
    show = runoff_precision(record)
    return {
        "area": figures.area(mapped_ha),
        "rain": amount(record.get("mean_rainfall_mm"), units.depth),
        "depth": amount(depth_mm, units.depth),
        "volume": amount(volume_m3, units.volume, rounded if show is figure else show),
    }


def has_gaps(figures: Figures, classes: np.ndarray | None) -> bool:
    """Whether enough ground is unmapped to warn of. Of a bare rectangle, only holes count."""
    if figures.record["coverage"] >= LOW_COVERAGE:
        return False
    if figures.area_is_drawn or classes is None:
        return True
    is_mapped = classes < len(figures.class_names)
    return bool(is_mapped.sum() <= LOW_COVERAGE * ndimage.binary_fill_holes(is_mapped).sum())


def all_totals(figures: Figures) -> PageTable:
    record, units = figures.record, figures.units
    names = in_reading_order(record["pollutants"])
    loads = [estimate(record, load_column(name), units.mass(name)) for name in names]
    return PageTable.of(
        {
            "Pollutant": [f"{spelled_out(name)}, {units.mass(name).label}" for name in names],
            "Estimate": [total for total, _ in loads],
            "Likely range": [likely for _, likely in loads],
        }
    )


def doubts(figures: Figures) -> PageTable:
    """Each source's share of the uncertainty. It has one column if none is known."""
    record = figures.record
    names = in_reading_order(record["pollutants"])
    shares = {
        f"From the {source}": [percent(record.get(f"{name}_share_{source}")) for name in names]
        for source in ("runoff", "concentration", "map")
    }
    return PageTable.of({"Pollutant": names, **shares})
