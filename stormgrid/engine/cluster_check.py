"""Before heavy work, check that a cluster's workers can do it."""

from collections.abc import Callable
from typing import Any
from uuid import uuid4

from stormgrid._version import __version__
from stormgrid.engine.lock import FencingToken
from stormgrid.errors import InputError, StormgridError
from stormgrid.io.rasters import band_count
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.signatures import InputFile
from stormgrid.io.storage.archives import split_member, split_zip_member
from stormgrid.io.storage.files import require_file
from stormgrid.io.storage.paths import storage_path
from stormgrid.io.storage.urls import is_url
from stormgrid.io.unpacking import is_netcdf, is_packed

_WAIT_SECONDS = 600


def check_cluster(
    client: Any, files: list[InputFile], fence: FencingToken, say: Callable[[str], None]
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
        w: client.submit(_trouble, files, fence, workers=[w], allow_other_workers=True, pure=False)
        for w in client.nthreads()
    }
    for worker, trouble in client.gather(checks).items():
        if trouble:
            raise InputError(
                f"On the worker {worker}: "
                f"{trouble} Workers need the same paths and credentials as the client."
            )


def _trouble(files: list[InputFile], fence: FencingToken) -> str | None:
    try:
        if not fence.holds():
            return f"The output folder's {fence.place} is not visible."
        (probe := storage_path(f"{fence.place}-{uuid4().hex}")).write(b"")
        probe.delete()
        for file in files:
            whole, _ = split_member(file.href) or split_zip_member(file.href) or (file.href, None)
            if not is_url(whole):
                require_file(whole, "input", folder_too=True)
            elif is_packed(file.href) or is_netcdf(whole):
                RemoteFile(whole, file.access).version()
            elif ".zarr/" not in whole:
                band_count(whole, "input", file.access)
    except (StormgridError, OSError) as error:
        return str(error)
    return None
