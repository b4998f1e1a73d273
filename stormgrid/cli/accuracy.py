"""What `train` and `assess` print."""

from typing import Any

from rich.console import Console

from stormgrid.commands.train.api import Trained
from stormgrid.engine.console import plain_console, text_table


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _decimal(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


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
        | model.accuracy
        | study
        | {"inputs": model.explain(), "context_windows": context and context.windows}
    )


def show_training(record: dict[str, Any]) -> None:
    console = plain_console(stderr=False)
    rows: list[tuple[Any, ...]] = [
        (
            i["input"],
            ", ".join(i["parents"]) or "(unused)",
            i["states"] or "-",
            _decimal(i["mutual_information_bits"]),
        )
        for i in record["inputs"]
    ]
    console.print(
        text_table(("input", "depends on", "states", "mutual information, bits"), rows, 2)
    )
    if windows := record["context_windows"]:
        console.print(f"\nContext: windows of {' and '.join(map(str, windows))} pixels")
    if record["split"]:
        console.print(
            f"Held out: {record['split']['method']}. Per pixel: "
            f"{_percent(record['per_pixel']['overall_accuracy'])}"
        )
        _show_agreement(console, record)
    if pairs := record.get("separability", [])[:5]:
        rows = [(*pair["classes"], _decimal(pair["jeffries_matusita"])) for pair in pairs]
        console.print("\nHardest to tell apart (above 1.9 is good):")
        console.print(text_table(("class", "class", "Jeffries-Matusita"), rows, n_left=2))
    if "study" in record:
        rows = [
            (t["experiment"], t["setting"], _percent(t["overall_accuracy"]), _decimal(t["kappa"]))
            for t in record["study"]
        ]
        console.print("\nThe study, per pixel:")
        console.print(text_table(("experiment", "setting", "accuracy", "kappa"), rows, n_left=2))
    console.print(f"\nThe model and its pictures are in {record['output']}", soft_wrap=True)


def _show_agreement(console: Console, figures: dict[str, Any]) -> None:
    console.print(
        f"Overall accuracy {_percent(figures['overall_accuracy'])}, "
        f"kappa {_decimal(figures['kappa'])}. "
        f"The commonest class alone would score {_percent(figures['majority_baseline'])}."
    )
    users, producers = (
        map(_percent, figures[f"{kind}_accuracy"]) for kind in ("users", "producers")
    )
    rows = zip(
        figures["classes"],
        users,
        producers,
        map(_decimal, figures["conditional_kappa"]),
        strict=True,
    )
    console.print(text_table(("class", "user's", "producer's", "conditional kappa"), rows, 1))


def show_assessment(figures: dict[str, Any]) -> None:
    console = plain_console(stderr=False)
    if "points" in figures:
        console.print(f"{figures['points']:,} points are in {figures['output']}.", soft_wrap=True)
        console.print(
            "Fill in `reference` without looking at `stratum`, then give the file to `assess`."
        )
        return
    _show_agreement(console, figures)
    if weighted := figures.get("load_weighted"):
        rows = [
            (name, rule, _percent(f["overall_accuracy"]), _decimal(f["kappa"]))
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
            f"{_percent(areas['overall_accuracy'])} ± {_percent(areas['overall_accuracy_ci95'])}."
        )
        headings = "class", f"mapped {areas['unit']}", "adjusted", "± at 95 %"
        console.print(text_table(headings, zip(figures["classes"], *columns, strict=True), 1))
        if areas["caveat"]:
            console.print(areas["caveat"])
