"""Before heavy work, check that a cluster's workers can do it."""

from collections.abc import Callable
from typing import Any
from uuid import uuid4

from stormgrid._version import __version__
from stormgrid.engine.lock import FencingToken
from stormgrid.errors import InputError, StormgridError
from stormgrid.io.rasters import Raster, band_count
from stormgrid.io.storage.archives import split_member
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.storage.urls import is_url

_WAIT_SECONDS = 600


def check_cluster(
    client: Any, rasters: list[Raster], fence: FencingToken, say: Callable[[str], None]
) -> None:
    if not client.nthreads():
        say("Waiting for a worker to join the cluster.")
        try:
            client.wait_for_workers(1, _WAIT_SECONDS)
        except TimeoutError:
            raise StormgridError(
                f"No worker joined in {_WAIT_SECONDS // 60} minutes. Start some, and run again."
            ) from None

    def installed() -> str:  # nested, so that it travels whole to a worker without stormgrid
        try:
            return str(__import__("stormgrid").__version__)
        except ImportError:
            return "none"

    for worker, version in client.run(installed, on_error="ignore").items():
        if version != __version__:
            raise InputError(
                f"The worker {worker} has stormgrid {version}, and this is {__version__}. "
                "Install the same on all."
            )
    # As tasks, because `client.run` would block each worker's event loop while it imports.
    checks = {
        w: client.submit(
            _trouble, rasters, fence, workers=[w], allow_other_workers=True, pure=False
        )
        for w in client.nthreads()
    }
    for worker, trouble in client.gather(checks).items():
        if trouble:
            raise InputError(
                f"On the worker {worker}: "
                f"{trouble} Workers need the same paths and credentials as the client."
            )


def _trouble(rasters: list[Raster], fence: FencingToken) -> str | None:
    try:
        if not fence.holds():
            return f"The output folder's {fence.place} is not visible."
        (probe := storage_path(f"{fence.place}-{uuid4().hex}")).write(b"")
        probe.delete()
        for raster in rasters:
            if is_url(raster.href):
                band_count(raster.href, "input", raster.access)
            else:
                require_file(
                    (split_member(raster.href) or [raster.href])[0], "input", folder_too=True
                )
    except (StormgridError, OSError) as error:
        return str(error)
    return None
