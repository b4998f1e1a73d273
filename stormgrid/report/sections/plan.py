"""The least-cost plan: what to do first, what it costs and removes, and how sure it is."""

from typing import Any

import numpy as np
import pandas as pd

from stormgrid.loads.units import load_column
from stormgrid.report.numbers import percent, rounded, spaced
from stormgrid.report.pollutant_names import spelled_out
from stormgrid.report.sections.figures import (
    Figures,
    PageTable,
    amount,
    estimate,
    money,
    scaled,
    share,
)
from stormgrid.treatment.plan import TreatmentPlan

_N_LISTED = 10
_DOUBTFUL, _SURE = 0.5, 0.8  # chances of staying in the plan
_WIDTH, _HEIGHT, _N_POINTS = 400, 220, 200


def plan_section(figures: Figures, plan: TreatmentPlan | None) -> dict[str, Any] | None:
    if plan is None:
        return None
    about, units = figures.record["priorities"], figures.units
    pollutant = about["pollutant"]
    unit = units.mass(pollutant)
    chosen = plan.by_watershed
    removed, likely = estimate(about, "removed_kg", unit)
    chances = chosen["chance_in_plan"].dropna()
    return {
        "pollutant": pollutant,
        "name": spelled_out(pollutant),
        "budget": None if about["budget"] is None else money(about["budget"]),
        "target": None if about["target_kg"] is None else amount(about["target_kg"], unit),
        "cost": money(about["cost"]),
        "removed": f"{removed} {unit.label}",
        "likely": None if likely == "-" else f"{likely} {unit.label}",
        "share": share(about["removed_share"]),
        "treated": figures.area(about["treated_ha"]),
        "n_places": len(chosen),
        "n_sure": int((chances >= _SURE).sum()) if len(chances) else None,
        "first": _first_step(figures, plan.rows, chosen) if len(chosen) else None,
        "top": _places(figures, chosen.head(5), pollutant, with_odds=False),
        "places": _places(figures, chosen.head(_N_LISTED), pollutant, with_odds=True),
        "practices": _practices(figures, plan.rows),
        "also": _also_removed(figures),
        "curve": _curve(figures, plan.curve, pollutant) if len(chosen) else None,
        "notes": about["cost_notes"],
        "cautions": about["cautions"],
    }


def _first_step(figures: Figures, rows: pd.DataFrame, chosen: pd.DataFrame) -> dict[str, Any]:
    """The watershed where the plan removes most, and its main practice there."""
    top = chosen.iloc[0]
    own = rows[rows["watershed"] == top["watershed"]]
    practices = own.groupby("practice")["cost"].sum().sort_values(ascending=False).index
    return {
        "place": top["watershed"],
        "practices": " and ".join(map(spaced, practices)),
        "treated": figures.area(top["treated_ha"]),
        "cost": money(top["cost"]),
        "is_doubtful": top["chance_in_plan"] < _DOUBTFUL,
    }


def _spending(figures: Figures, frame: pd.DataFrame) -> dict[str, list[str]]:
    area = figures.units.area
    return {
        f"Treated, {area.label}": [rounded(scaled(ha, area)) for ha in frame["treated_ha"]],
        "Cost": list(map(money, frame["cost"])),
    }


def _places(figures: Figures, chosen: pd.DataFrame, pollutant: str, with_odds: bool) -> PageTable:
    unit, show = figures.units.mass(pollutant), figures.load_precision(pollutant)
    columns = {
        figures.place.capitalize(): [f"{n}. {name}" for n, name in enumerate(chosen.watershed, 1)],
        **_spending(figures, chosen),
        f"{pollutant} removed, {unit.label}": [show(scaled(kg, unit)) for kg in chosen.removed_kg],
    }
    odds = {"Stays in the plan": list(map(percent, chosen["chance_in_plan"]))}
    return PageTable.of(columns | odds if with_odds else columns)


def _practices(figures: Figures, rows: pd.DataFrame) -> PageTable:
    sums = rows.groupby("practice")[["treated_ha", "cost"]].sum()
    return PageTable.of({"Practice": list(map(spaced, sums.index)), **_spending(figures, sums)})


def _also_removed(figures: Figures) -> dict[str, str]:
    """By pollutant, for those whose removal is known."""
    also, record = figures.record["priorities"]["also_removed"], figures.record
    texts = {}
    for name in record["pollutants"]:
        if (removed := also.get(name)) is not None and (whole := record[load_column(name)]):
            texts[name] = f"{amount(removed, figures.units.mass(name))} ({share(removed / whole)})"
    return texts


def _curve(figures: Figures, curve: pd.DataFrame, pollutant: str) -> dict[str, Any] | None:
    """Up to four times the plan's cost, so that the plan is not lost in a corner."""
    about, unit = figures.record["priorities"], figures.units.mass(pollutant)
    costs, removed = (np.append(0, curve[name].to_numpy(float)) for name in ("cost", "removed_kg"))
    right = min(costs[-1], 4 * about["cost"])
    if not right > 0:
        return None
    xs = np.linspace(0, right, _N_POINTS)
    ys = np.interp(xs, costs, removed)
    top = ys[-1]

    def at(cost: float, kg: float) -> tuple[float, float]:
        return round(_WIDTH * cost / right, 1), round(_HEIGHT * (1 - kg / top), 1)

    return {
        "width": _WIDTH,
        "height": _HEIGHT,
        "points": " ".join("{},{}".format(*at(x, y)) for x, y in zip(xs, ys, strict=True)),
        "plan": at(about["cost"], about["removed_kg"]),
        "across": [(at(x, 0)[0], money(x)) for x in (0, right / 2, right)],
        "up": [(at(0, y)[1], rounded(scaled(y, unit))) for y in (0, top / 2, top)],
        "axis": f"{pollutant} removed, {unit.label} {figures.record['period']}",
        "most": amount(removed[-1], unit),
        "most_cost": money(costs[-1]),
    }
