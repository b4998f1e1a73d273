"""What `stormgrid train` prints."""

from typing import Any

from stormgrid.commands.summary import decimal_text, percent_text, show_agreement
from stormgrid.commands.train.api import Trained
from stormgrid.engine.console import summary_console, text_table
from stormgrid.stages.loads.level_page import level_accuracy_lines


def training_record(trained: Trained) -> dict[str, Any]:
    model, context = trained.model, trained.model.context
    study = (
        {}
        if trained.study is None
        else {"study": trained.study.replace({float("nan"): None}).to_dict("records")}
    )
    about = {"output": str(trained.path), "samples": model.n_samples, "warnings": trained.warnings}
    return (
        about
        | trained.merged
        | model.accuracy
        | study
        | {"inputs": model.explain(), "context_windows": context and context.windows}
    )


def show_training(record: dict[str, Any]) -> None:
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
        console.print(f"Per pixel: {percent_text(record['per_pixel']['overall_accuracy'])}")
    for line in level_accuracy_lines(record):
        console.print(line)
    if pairs := record.get("separability", [])[:5]:
        rows = [(*pair["classes"], decimal_text(pair["jeffries_matusita"])) for pair in pairs]
        console.print("\nHardest to tell apart (above 1.9 is good):")
        console.print(text_table(("class", "class", "Jeffries-Matusita"), rows, n_left=2))
    if "study" in record:
        rows = [
            (
                t["experiment"],
                t["setting"],
                percent_text(t["overall_accuracy"]),
                decimal_text(t["kappa"]),
            )
            for t in record["study"]
        ]
        console.print("\nThe study, per pixel:")
        console.print(text_table(("experiment", "setting", "accuracy", "kappa"), rows, n_left=2))
    console.print(f"\nThe model and its pictures are in {record['output']}", soft_wrap=True)
