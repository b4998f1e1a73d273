"""The arguments and flags of `stormgrid train`."""

from typing import Annotated

import typer

from stormgrid.commands.exits import print_json, reporting
from stormgrid.commands.options import AsJson, PipelineArgument, Quiet, Scheduler, WorkersOption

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
        from stormgrid.commands.train.summary import show_training, training_record

        trained = train_pipeline(
            pipeline, out, with_study=study, workers=workers, scheduler=scheduler
        )
        record = training_record(trained)
        if as_json:
            print_json(record)
        elif not quiet:
            show_training(record)
