"""What a page calls each class."""

from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.report.numbers import spaced


def class_names(crosswalk: Crosswalk) -> list[str]:
    """A numbered class goes by its row's name, with its number if several share the row."""
    rows = crosswalk.row_names
    names = []
    for label, row in zip(crosswalk.legend.labels, rows, strict=True):
        if isinstance(label, str):
            names.append(label)
        elif rows.count(row) > 1:
            names.append(f"{spaced(row)} ({label})")
        else:
            names.append(spaced(row))
    return names
