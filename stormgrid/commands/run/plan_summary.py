"""What `stormgrid run` prints of the least-cost plan."""

from typing import Any

from rich.console import Console

from stormgrid.engine.console import text_table
from stormgrid.loads.units import load_unit
from stormgrid.report.numbers import figure, percent, rough, rounded, span


def show_treatment_plan(console: Console, record: dict[str, Any]) -> None:
    if not (plan := record.get("priorities")):
        return
    name, unit = plan["pollutant"], load_unit(plan["pollutant"])
    removed = f"{rounded(plan['removed_kg'])} {unit} of {name} {record['period']}"
    if plan["removed_share"] is not None:
        removed += f", {percent(plan['removed_share'], 1)} of the load"
    console.print(
        f"\nThe least-cost plan treats {figure(plan['treated_ha'])} impervious ha in "
        f"{plan['n_watersheds']:,} of the areas, at a cost of {plan['cost']:,.0f}. "
        f"It removes {removed}."
    )
    if plan["removed_kg_low"] is not None:
        interval = span(plan["removed_kg_low"], plan["removed_kg_high"], rough)
        console.print(f"90 % interval, from the loads' uncertainty alone: {interval} {unit}")
    if plan["budget"] is not None and plan["budget"] > plan["cost_of_most"]:
        console.print("The budget is not spent, since no more can be removed.")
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
        console.print(text_table(headings, rows, n_left=1))
    for caution in plan["cautions"]:
        if caution not in record["warnings"]:
            console.print(caution, markup=False)
    console.print(plan["cost_notes"][0], markup=False)
