"""What `stormgrid water` prints."""

from rich.console import Console

from stormgrid.commands.summary import show_result
from stormgrid.engine.console import text_table
from stormgrid.engine.run_record import RunResult
from stormgrid.report.numbers import figure
from stormgrid.stages.water.page import class_table, purity_table


def show_water(result: RunResult) -> None:
    show_result(result, _show_classes)


def _show_classes(console: Console, result: RunResult) -> None:
    record = result.record
    console.print(
        f"\nFound {figure(record['water_ha'])} ha of water in the scenes of {record['dates']}."
    )
    console.print(text_table(*class_table(record), n_left=1))
    console.print("\nKolmogorov-Smirnov tests of purity, at the 95 % level:")
    console.print(text_table(*purity_table(record), n_left=2))
    if (field := record.get("field")) and field["rmse"] is not None:
        console.print(
            f"Held-out error in {field['measured']}, at {field['used']} samples: "
            f"{figure(field['rmse'])} by the classes, "
            f"and {figure(field['rmse_of_mean'])} by the mean."
        )
