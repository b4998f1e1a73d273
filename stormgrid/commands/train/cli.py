"""The arguments and flags of `stormgrid train`, and what it prints."""

from typing import Annotated, Any

import typer

from stormgrid.commands.exits import print_record, reporting
from stormgrid.commands.options import AsJson, PipelineArgument, Quiet, Scheduler, WorkersOption
from stormgrid.engine.console import summary_console, text_table
from stormgrid.report.numbers import decimal_text, percent

EXAMPLE = "Example: stormgrid train city.toml --study"


def train(
    pipeline: PipelineArgument,
    out: Annotated[
        str | None, typer.Option("--out", "-o", help="A folder. [default: the pipeline's]")
    ] = None,
    study: Annotated[
        bool,
        typer.Option("--study", help="Also compare sample sizes, states, structures and inputs."),
    ] = False,
    workers: WorkersOption = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Train a pipeline's model, save it and explain it."""
    with reporting(as_json, quiet):
        from stormgrid.commands.train.api import train_pipeline

        record = train_pipeline(pipeline, out, study, workers, scheduler)
        print_record(record, as_json, quiet, _show)


def _show(record: dict[str, Any]) -> None:
    from stormgrid.commands.summary import show_agreement
    from stormgrid.stages.loads.level_page import level_accuracy_lines

    console = summary_console()
    rows: list[tuple[Any, ...]] = [
        (
            i["input"],
            ", ".join(i["parents"]) or "(unused)",
            i["states"] or "-",
            decimal_text(i["mutual_information_bits"]),
        )
        for i in record["inputs"]
    ]
    console.print(
        text_table(("input", "depends on", "states", "mutual information, bits"), rows, n_left=2)
    )
    if windows := record["context_windows"]:
        console.print(f"\nContext: windows of {' and '.join(map(str, windows))} pixels")
    if record["split"]:
        console.print(f"Held out: {record['split']['method']}.")
        show_agreement(console, record)
        console.print(f"Per pixel: {percent(record['per_pixel']['overall_accuracy'], 1)}")
    for line in level_accuracy_lines(record):
        console.print(line)
    if pairs := record.get("separability", [])[:5]:
        rows = [(*pair["classes"], decimal_text(pair["jeffries_matusita"])) for pair in pairs]
        console.print("\nHardest to tell apart (above 1.9 is good):")
        console.print(text_table(("class", "class", "Jeffries-Matusita"), rows, n_left=2))
    if "study" in record:
        rows = []
        for trial in record["study"]:
            scores = percent(trial["overall_accuracy"], 1), decimal_text(trial["kappa"])
            rows.append((trial["experiment"], trial["setting"], *scores))
        console.print("\nThe study, per pixel:")
        console.print(text_table(("experiment", "setting", "accuracy", "kappa"), rows, n_left=2))
    console.print(f"\nThe model and its pictures are in {record['output']}", soft_wrap=True)
