"""What each scenario removes, at what cost and where; and the totals by other tables."""

import pandas as pd

from stormgrid.loads.units import load_column
from stormgrid.report.numbers import rounded
from stormgrid.report.sections.figures import Figures, PageTable, estimate, money, scaled, share
from stormgrid.report.units import Unit


def _measure(figures: Figures, pollutant: str) -> tuple[str, Unit]:
    """A run with no pollutants is judged by its runoff."""
    if not pollutant:
        return "runoff_m3", figures.units.volume
    return load_column(pollutant), figures.units.mass(pollutant)


def scenario_tables(
    figures: Figures, by_place: pd.DataFrame | None, pollutants: list[str]
) -> dict[str, PageTable]:
    if "scenarios" not in figures.record or by_place is None:
        return {}
    places = dict(list(by_place.groupby("scenario", sort=False)))
    return {name: _scenario_table(figures, places, name) for name in pollutants}


def _scenario_table(figures: Figures, places: dict[str, pd.DataFrame], pollutant: str) -> PageTable:
    rows, area = figures.record["scenarios"], figures.units.area
    column, unit = _measure(figures, pollutant)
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
            "Cost": [money(row.get("cost")) for row in rows],
            "Largest change in": [_place(places.get(row["scenario"]), removed) for row in rows],
        }
    )


def _place(rows: pd.DataFrame | None, removed: str) -> str:
    if rows is None or not (change := rows[removed].abs()).max() > 0:
        return "-"
    n_others = int((change > 0).sum()) - 1
    name = rows["watershed"].iloc[change.argmax()]
    return f"{name} (of {n_others + 1:,} changed)" if n_others else str(name)


def other_tables(figures: Figures, pollutant: str) -> PageTable:
    rows, (column, unit) = figures.record["tables"], _measure(figures, pollutant)
    amounts = [estimate(row, column, unit) for row in rows]
    return PageTable.of(
        {
            "Table": [row["table"] for row in rows],
            f"{pollutant or 'Runoff'}, {unit.label}": [value for value, _ in amounts],
            "Likely range": [likely for _, likely in amounts],
        }
    )
