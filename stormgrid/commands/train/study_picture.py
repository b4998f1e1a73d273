"""A study's results as one picture."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure


def save_study_picture(path: Path, trials: pd.DataFrame, note: str | None) -> None:
    experiments = list(trials.groupby("experiment", sort=False))
    figure = Figure(figsize=(7, 1.5 + 0.26 * len(trials)), layout="constrained")
    panels = figure.subplots(
        len(experiments), sharex=True, height_ratios=[len(rows) for _, rows in experiments]
    )
    for axes, (name, rows) in zip(panels, experiments, strict=True):
        axes.plot(100 * rows["overall_accuracy"], range(len(rows)), "o", color="#0072B2")
        axes.set_yticks(range(len(rows)), rows["setting"], parse_math=False)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.set_title(name, loc="left", size=10, weight="bold")
        axes.grid(color="#e4e4e4")
    figure.supxlabel(
        "Held-out accuracy per pixel, %" + (f" ({note})" if note else ""), size=10, parse_math=False
    )
    figure.savefig(path, dpi=110)
