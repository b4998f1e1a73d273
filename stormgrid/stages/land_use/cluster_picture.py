"""Each cluster's spectrum beside a picture of where it lies, so that the user can name it."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from stormgrid.landuse.model import Model
from stormgrid.report.pictures import true_colour
from stormgrid.report.thumbnails import shown_bands

_ACROSS = 4


def cluster_table(model: Model, classes: np.ndarray, bands: dict[str, np.ndarray]) -> pd.DataFrame:
    """Each cluster's fraction of these pixels, and its mean in each band."""
    mapped = classes < len(model.legend)
    groups = pd.DataFrame({name: values[mapped] for name, values in bands.items()}).groupby(
        classes[mapped]
    )
    table = groups.mean().reindex(range(len(model.legend)))
    table.insert(0, "share", (groups.size() / mapped.sum()).reindex(table.index, fill_value=0))
    table.insert(0, "cluster", table.index + 1)
    return table


def save_cluster_picture(
    path: Path, table: pd.DataFrame, classes: np.ndarray, bands: dict[str, np.ndarray]
) -> None:
    ground = true_colour([bands[name] for name in shown_bands(bands)]) / 255
    spectra = table.drop(columns=["cluster", "share", "lwir"], errors="ignore")
    n_rows = -(-len(table) // _ACROSS)
    figure = Figure(figsize=(3.2 * _ACROSS, 4.2 * n_rows), layout="constrained")
    panels = figure.subplots(2 * n_rows, _ACROSS, squeeze=False, height_ratios=[2.6, 1] * n_rows)
    for at in range(n_rows * _ACROSS):
        place, spectrum = panels[2 * (at // _ACROSS) : 2 * (at // _ACROSS) + 2, at % _ACROSS]
        place.set_axis_off()
        if at >= len(table):
            spectrum.set_axis_off()
            continue
        place.imshow(
            np.where((classes == at)[..., None], [1, 0.85, 0], 0.8 * ground),
            interpolation="nearest",
        )
        place.set_title(f"Cluster {at + 1}, in yellow: {table['share'][at]:.1%}", size=10)
        spectrum.plot(spectra.columns, spectra.T, color="#d5d9dd")
        spectrum.plot(spectra.columns, spectra.iloc[at], "o-", color="#0072B2")
        spectrum.tick_params(labelsize=7)
    figure.savefig(path, dpi=100)
