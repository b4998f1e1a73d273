"""The least-cost plan: what to do first, what it costs and removes, and how sure it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from stormgrid.engine.console import text_table
from stormgrid.loads.units import load_column, load_unit
from stormgrid.report.numbers import figure, percent, rough, rounded, spaced, span
from stormgrid.report.page import Page, PageTable, Slot, amount, estimate, money, scaled, share
from stormgrid.report.pollutant_names import spelled_out
from stormgrid.stages.base import Lines
from stormgrid.treatment.plan import FALLS_SHORT, TreatmentPlan

_N_LISTED = 10
_DOUBTFUL, _SURE = 0.5, 0.8  # chances of staying in the plan
_WIDTH, _HEIGHT, _N_POINTS = 400, 220, 200


HOW_TO_GET_A_PLAN = Markup(
    'No costs were worked out. <span class="quiet">For the cheapest plan, add '
    "<code>[priorities]</code> with a <code>budget</code> or a <code>target</code> to the pipeline "
    "file.</span>"
)


def add_plan(page: Page, plan: TreatmentPlan) -> None:
    """Put the plan on the first screen, on the map, and in a section of its own."""
    shown = _plan_section(page, plan)
    if notes := shown["notes"][2:]:
        page.add_section("The practices", " ".join(notes), slot=Slot.ASSUMPTIONS)
    if not shown["first"]:
        text = "The plan treats nothing: its budget or target is zero, or no land can be treated."
        page.add_sentence(Slot.ADVICE, text)
        return
    page.add(Slot.DECISION, "treatment/plan.html", plan=shown)
    for name in page.choices:
        page.advice[name] = page.fill("treatment/advice.html", plan=shown, name=name)
    page.first_places[shown["pollutant"]] = page.fill("treatment/first_places.html", plan=shown)
    page.view.number_zones(shown["pollutant"], plan.by_watershed.index[:5].tolist())


def _plan_section(page: Page, plan: TreatmentPlan) -> dict[str, Any]:
    about, units = page.record["priorities"], page.units
    pollutant = about["pollutant"]
    unit = units.mass(pollutant)
    chosen = plan.by_watershed
    removed, likely = estimate(about, "removed_kg", unit)
    chances = chosen["chance_in_plan"].dropna()
    return {
        "pollutant": pollutant,
        "name": spelled_out(pollutant),
        "budget": None if about["budget"] is None else _money(page, about["budget"]),
        "target": None if about["target_kg"] is None else amount(about["target_kg"], unit),
        "shortfall": amount(about["shortfall_kg"], unit) if about["shortfall_kg"] else None,
        "cost": _money(page, about["cost"]),
        "removed": f"{removed} {unit.label}",
        "likely": None if likely == "-" else f"{likely} {unit.label}",
        "share": share(about["removed_share"]),
        "treated": page.area(about["treated_ha"]),
        "n_places": len(chosen),
        "n_sure": int((chances >= _SURE).sum()) if len(chances) else None,
        "first": _first_step(page, plan.rows, chosen) if len(chosen) else None,
        "top": _places(page, chosen.head(5), pollutant, with_odds=False),
        "places": _places(page, chosen.head(_N_LISTED), pollutant, with_odds=True),
        "practices": _practices(page, plan.rows),
        "also": _also_removed(page),
        "curve": _curve(page, plan.curve, pollutant) if len(chosen) else None,
        "notes": about["cost_notes"],
        # The shortfall is said in the page's own units.
        "cautions": [each for each in about["cautions"] if not each.startswith(FALLS_SHORT)],
    }


def _money(page: Page, cost: float | None) -> str:
    return money(cost, page.record["priorities"]["currency"])


def _first_step(page: Page, rows: pd.DataFrame, chosen: pd.DataFrame) -> dict[str, Any]:
    """The watershed where the plan removes most, and its main practice there."""
    top = chosen.iloc[0]
    own = rows[rows["watershed"] == top["watershed"]]
    practices = own.groupby("practice")["cost"].sum().sort_values(ascending=False).index
    return {
        "place": top["watershed"],
        "practices": " and ".join(map(spaced, practices)),
        "treated": page.area(top["treated_ha"]),
        "cost": _money(page, top["cost"]),
        "is_doubtful": top["chance_in_plan"] < _DOUBTFUL,
    }


def _spending(page: Page, frame: pd.DataFrame) -> dict[str, list[str]]:
    area = page.units.area
    return {
        f"Treated, {area.label}": [rounded(scaled(ha, area)) for ha in frame["treated_ha"]],
        "Cost": [_money(page, cost) for cost in frame["cost"]],
    }


def _places(page: Page, chosen: pd.DataFrame, pollutant: str, with_odds: bool) -> PageTable:
    unit, show = page.units.mass(pollutant), page.load_precision(pollutant)
    columns = {
        page.place.capitalize(): [f"{n}. {name}" for n, name in enumerate(chosen.watershed, 1)],
        **_spending(page, chosen),
        f"{pollutant} removed, {unit.label}": [show(scaled(kg, unit)) for kg in chosen.removed_kg],
    }
    odds = {"Stays in the plan": list(map(percent, chosen["chance_in_plan"]))}
    return PageTable.of(columns | odds if with_odds else columns)


def _practices(page: Page, rows: pd.DataFrame) -> PageTable:
    sums = rows.groupby("practice")[["treated_ha", "cost"]].sum()
    return PageTable.of({"Practice": list(map(spaced, sums.index)), **_spending(page, sums)})


def _also_removed(page: Page) -> dict[str, str]:
    """What the plan also removes of each pollutant whose removal is known."""
    also, record = page.record["priorities"]["also_removed"], page.record
    texts = {}
    for name in record["pollutants"]:
        if (removed := also.get(name)) is not None and (whole := record[load_column(name)]):
            texts[name] = f"{amount(removed, page.units.mass(name))} ({share(removed / whole)})"
    return texts


def _curve(page: Page, curve: pd.DataFrame, pollutant: str) -> dict[str, Any] | None:
    """The cost curve, up to four times the plan's cost so that the plan is not in a corner."""
    about, unit = page.record["priorities"], page.units.mass(pollutant)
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
        "across": [(at(x, 0)[0], _money(page, x)) for x in (0, right / 2, right)],
        "up": [(at(0, y)[1], rounded(scaled(y, unit))) for y in (0, top / 2, top)],
        "axis": f"{pollutant} removed, {unit.label} {page.record['period']}",
        "most": amount(removed[-1], unit),
        "most_cost": _money(page, costs[-1]),
    }


def plan_lines(record: Mapping[str, Any]) -> Lines:
    """The plan, for the terminal."""
    plan = record["priorities"]
    name, unit = plan["pollutant"], load_unit(plan["pollutant"])
    removed = f"{rounded(plan['removed_kg'])} {unit} of {name} {record['period']}"
    if plan["removed_share"] is not None:
        removed += f", {percent(plan['removed_share'], 1)} of the load"
    yield (
        f"\nThe least-cost plan treats {figure(plan['treated_ha'])} impervious ha in "
        f"{plan['n_watersheds']:,} of the areas, "
        f"at a cost of {plan['currency']}{plan['cost']:,.0f}. "
        f"It removes {removed}."
    )
    if plan["removed_kg_low"] is not None:
        interval = span(plan["removed_kg_low"], plan["removed_kg_high"], rough)
        yield (f"90 % interval, from the loads' uncertainty alone: {interval} {unit}")
    if plan["budget"] is not None and plan["budget"] > plan["cost_of_most"]:
        yield ("The budget is not spent, since no more can be removed.")
    rows = [
        (
            row["watershed"],
            figure(row["treated_ha"]),
            f"{row['cost']:,.0f}",
            rounded(row["removed_kg"]),
            percent(row["chance_in_plan"]),
        )
        for row in plan["leading_watersheds"]
    ]
    if rows:
        headings = "area", "treated, ha", "cost", f"removed, {unit}", "chance in plan"
        yield (text_table(headings, rows, n_left=1))
    for caution in plan["cautions"]:
        if caution not in record["warnings"] or caution.startswith(FALLS_SHORT):
            yield (caution)
    yield (plan["cost_notes"][0])
