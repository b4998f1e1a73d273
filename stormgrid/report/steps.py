"""The hierarchy of classifiers, and the accuracy of load levels after each step."""

from collections.abc import Mapping
from typing import Any

from stormgrid.report.numbers import percent, spaced

STEP_HEADINGS = ("step", "accuracy", "weighted", "kappa", "weighted kappa")
_FIGURES = ("overall_accuracy", "weighted_accuracy", "kappa", "weighted_kappa")


def accuracy_by_step(record: Mapping[str, Any]) -> dict[str, list[tuple[str, ...]]]:
    """Per pollutant, a row under `STEP_HEADINGS` for each step."""
    tables: dict[str, list[tuple[str, ...]]] = {}
    for step in (record.get("reference") or {}).get("after_each_step", ()):
        for pollutant, figures in step["levels"].items():
            row = (step["step"], *(percent(figures[key], 1) for key in _FIGURES))
            tables.setdefault(pollutant, []).append(row)
    return tables


def steps_section(record: Mapping[str, Any]) -> dict[str, Any]:
    chain = [
        (
            step["step"],
            spaced(step["method"]),
            *(", ".join(map(str, step[key])) for key in ("inputs", "within", "classes")),
            percent(step["overall_accuracy"], 1),
        )
        for step in record.get("steps", ())
    ]
    return {"chain": chain, "headings": STEP_HEADINGS, "accuracy": accuracy_by_step(record)}
