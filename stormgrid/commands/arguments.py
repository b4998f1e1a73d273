"""The forms in which the commands' Python functions take their arguments."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from stormgrid.engine.run_record import RunResult
from stormgrid.errors import InputError, warn
from stormgrid.io.layers.open import is_vector
from stormgrid.io.storage.urls import redact
from stormgrid.io.tables import points

if TYPE_CHECKING:
    import xarray as xr

EarlierRun: TypeAlias = "str | Path | RunResult | xr.Dataset"


def location_of(run: Any) -> str:
    """Return the path or URL that was given, or that a result was written to."""
    if isinstance(run, str | Path):
        return str(run)
    if not isinstance(run, RunResult):
        raise InputError(
            f"A {type(run).__name__} was given for a run. Give a path, a Dataset, or what `run` "
            "returned."
        )
    if not run.record["complete"]:  # its folder may hold an earlier run's results
        raise InputError(f"The result for {run.path} is of a dry run. Run the pipeline first.")
    return str(run.path)


def name_list(given: str | Iterable[str] | None) -> list[str]:
    """Return the names in comma-separated text, or in a list of such texts."""
    if given is None:
        return []
    texts = [given] if isinstance(given, str) else given
    return [name.strip() for text in texts for name in str(text).split(",") if name.strip()]


def has_layers(source: object) -> bool:
    """Return whether this is a file of a format in which a layer can be chosen."""
    if not isinstance(source, str | Path):
        return False
    return is_vector(source) and not redact(str(source)).lower().endswith(points.SUFFIXES)


def warn_unused(because: str, **flags: object) -> None:
    """Warn of each of these flags that was given."""
    for name, value in flags.items():
        if value is not None:
            warn(f"`--{name.replace('_', '-')}` is not used, because {because}.")
