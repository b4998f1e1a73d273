"""The report's section on accuracy over the coefficient table's rows."""

from collections.abc import Mapping
from typing import Any

from stormgrid.accuracy.rows import BY_ROW, leading
from stormgrid.report.numbers import percent, spaced


def reference_sentence(record: Mapping[str, Any]) -> str | None:
    """Agreement with the reference over the rows. None unless several labels share a row."""
    reference = record.get("reference")
    if not reference or BY_ROW not in reference["after_rules"]:
        return None
    before, after = (
        percent(leading(reference[key])["overall_accuracy"], 1)
        for key in ("before_rules", "after_rules")
    )
    change = f"{before} before the rules, and " if record.get("rules") else ""
    return (
        f"Over the table's rows, which set the loads, agreement with {reference['measured_on']}: "
        f"{change}{after} as mapped. Label by label, it is as follows."
    )


def row_accuracy(record: Mapping[str, Any]) -> dict[str, Any] | None:
    """None unless several labels share a row."""
    if not (figures := record.get(BY_ROW)):
        return None
    columns = (
        map(spaced, figures["classes"]),
        (", ".join(map(str, labels)) for labels in figures["labels"]),
        map(percent, figures["users_accuracy"]),
        map(percent, figures["producers_accuracy"]),
    )
    return {
        "accuracy": figures["overall_accuracy"],
        "baseline": figures["majority_baseline"],
        "n_labels": sum(map(len, figures["labels"])),
        "rows": list(zip(*columns, strict=True)),
    }
