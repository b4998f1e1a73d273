"""How much each mistake weighs, by the loads of the two classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stormgrid.accuracy.rows import by_row
from stormgrid.accuracy.weights import weighted_agreement
from stormgrid.errors import InputError, listing, warn
from stormgrid.landuse.clues import Clues
from stormgrid.landuse.legend import Label, Legend
from stormgrid.landuse.stored_rows import StoredRows
from stormgrid.loads.coefficients import load_coefficients
from stormgrid.loads.crosswalk import make_crosswalk
from stormgrid.loads.shared_rows import joined_rows, remembered_rows

Numbers = str | Sequence[float]  # one for each class, as a list or as "0,0.71,4.82"


@dataclass(frozen=True)
class LoadWeights:
    """Where each class's load comes from, for load-weighted accuracy."""

    coefficients: Any = None  # a table's name or path, or a DataFrame
    loads: Numbers | None = None
    legend: str | None = None

    @property
    def are_given(self) -> bool:
        return is_given(self.coefficients) or is_given(self.loads)

    def apply(
        self,
        matrix: np.ndarray,
        labels: Sequence[Label],
        names: Sequence[str] | None = None,
        rows: StoredRows | None = None,
        clues: Clues | None = None,
    ) -> dict[str, Any]:
        by_pollutant, table_rows = {}, remembered_rows(rows or {}, labels)
        if is_given(self.loads):
            by_pollutant["load"] = numbers_per_class(self.loads, "--loads", labels)
        if is_given(self.coefficients):
            table = load_coefficients(self.coefficients)
            crosswalk = make_crosswalk(
                Legend(tuple(labels)),
                table,
                names=names,
                stored=rows,
                clues=clues or Clues(),
                stated=self.legend,
            )
            table_rows = joined_rows(crosswalk, labels)
            per_row = table.concentration_mg_l * table.runoff_coefficient
            for name, loads in zip(table.pollutants, crosswalk.per_class(per_row), strict=True):
                if np.isfinite(loads[:-1]).all():  # the last is for nodata
                    by_pollutant[name] = loads[:-1]
            if left_out := [name for name in table.pollutants if name not in by_pollutant]:
                warn(
                    f"`--coefficients` does not weight errors by {listing(left_out)}, because "
                    "a class has no concentration or no runoff coefficient in that table."
                )
        weighted = {name: weighted_agreement(matrix, loads) for name, loads in by_pollutant.items()}
        return by_row(matrix, labels, table_rows) | (
            {"load_weighted": weighted} if weighted else {}
        )


def is_given(value: object) -> bool:
    """Whether a flag has a value. Empty text, as from an unset shell variable, is no value."""
    return bool(value) if isinstance(value, str) else value is not None


def numbers_per_class(given: Any, flag: str, labels: Sequence[Label]) -> np.ndarray:
    text = given if isinstance(given, str) else ",".join(str(value) for value in np.ravel(given))
    values = pd.to_numeric(np.array(text.split(",")), errors="coerce").astype(float)
    if len(values) != len(labels) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            f"{flag} is {text!r}. Give a number of 0 or more for each of "
            f"{listing(labels)}, with commas between."
        )
    return values
