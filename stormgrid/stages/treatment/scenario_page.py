"""The report's section on what each scenario removes, at what cost and where."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from markupsafe import Markup

from stormgrid.report.numbers import rounded
from stormgrid.report.page import Page, PageTable, Slot, estimate, money, scaled, share
from stormgrid.stages.loads.variants import measure_of
from stormgrid.treatment.scenarios import UNCREDITED_POLLUTANTS


@dataclass(frozen=True)
class ScenariosByPlace:
    """The rows of scenarios.csv: one per watershed and scenario, indexed by the zone's position."""

    frame: pd.DataFrame
    notes: tuple[str, ...] = ()  # the year and assumptions of any built-in costs in it


def applied_notice(record: Mapping[str, Any], name: str) -> str:
    text = f"These figures are with the scenario “{name}” applied."
    if names := record.get(UNCREDITED_POLLUTANTS):
        text += f" A practice has no rate for {', '.join(names)}, and earns no credit for them."
    return text


def add_scenarios(page: Page, by_place: ScenariosByPlace, applied: str | None) -> None:
    if applied is not None:
        text = applied_notice(page.record, applied)
        page.parts[Slot.NOTICE.name].append(Markup('<p class="flag">{}</p>').format(text))
    places = dict(list(by_place.frame.groupby("scenario", sort=False)))
    # The user's own costs are taken to be in the currency of their table of practices.
    currency = "$" if by_place.notes else page.record.get("priorities", {}).get("currency", "$")
    note = (
        "A scenario is a change of land use or a treatment that was tried in the model. A negative "
        "figure is a rise, and a missing cost is unknown. Where the true load is higher, every "
        "scenario removes more, so overlapping ranges do not make two scenarios equal. "
        f"Each {page.place}'s figures are in scenarios.csv."
    )
    page.add(
        Slot.ALTERNATIVES,
        "by_pollutant.html",
        anchor="scenarios",
        heading="What each scenario removes",
        tables={name: _scenario_table(page, places, name, currency) for name in page.choices},
        note=" ".join([note, *(() if "priorities" in page.record else by_place.notes)]),
    )


def _scenario_table(
    page: Page, places: dict[str, pd.DataFrame], pollutant: str, currency: str
) -> PageTable:
    rows, area = page.record["scenarios"], page.units.area
    column, unit = measure_of(page, pollutant)
    removed = f"{column}_removed"
    amounts = [estimate(row, removed, unit) for row in rows]
    return PageTable.of(
        {
            "Scenario": [row["scenario"] for row in rows],
            f"{pollutant or 'Runoff'} removed, {unit.label}": [value for value, _ in amounts],
            "Likely range": [likely for _, likely in amounts],
            "Share removed": [share(row.get(f"{pollutant}_removed_share")) for row in rows],
            f"Paving and roofs treated, {area.label}": [
                rounded(scaled(row.get("treated_ha"), area)) for row in rows
            ],
            "Cost": [money(row.get("cost"), currency) for row in rows],
            "Largest change in": [_place(places.get(row["scenario"]), removed) for row in rows],
        }
    )


def _place(rows: pd.DataFrame | None, removed: str) -> str:
    if rows is None or not (change := rows[removed].abs()).max() > 0:
        return "-"
    n_others = int((change > 0).sum()) - 1
    name = rows["watershed"].iloc[change.argmax()]
    return f"{name} (of {n_others + 1:,} changed)" if n_others else str(name)
