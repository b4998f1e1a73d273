"""What `stormgrid assess` prints."""

from typing import Any

from stormgrid.commands.summary import decimal_text, percent_text, show_agreement
from stormgrid.engine.console import summary_console, text_table


def show_assessment(figures: dict[str, Any]) -> None:
    console = summary_console()
    if "points" in figures:
        console.print(f"{figures['points']:,} points are in {figures['output']}.", soft_wrap=True)
        console.print(
            "Fill in `reference` without looking at `stratum`, then give the file to `assess`."
        )
        return
    show_agreement(console, figures)
    if weighted := figures.get("load_weighted"):
        rows = [
            (name, rule, percent_text(f["overall_accuracy"]), decimal_text(f["kappa"]))
            for name, rules in weighted.items()
            for rule, f in rules.items()
        ]
        console.print("\nWeighted by load:")
        console.print(text_table(("pollutant", "rule", "accuracy", "kappa"), rows, n_left=2))
    if areas := figures.get("areas"):
        columns = (
            [f"{value:,.1f}" for value in areas[key]]
            for key in ("mapped_area", "area", "area_ci95")
        )
        console.print(
            "\nWeighted by area, overall accuracy is "
            f"{percent_text(areas['overall_accuracy'])} "
            f"± {percent_text(areas['overall_accuracy_ci95'])}."
        )
        headings = "class", f"mapped {areas['unit']}", "adjusted", "± at 95 %"
        console.print(
            text_table(headings, zip(figures["classes"], *columns, strict=True), n_left=1)
        )
        if areas["caveat"]:
            console.print(areas["caveat"])
