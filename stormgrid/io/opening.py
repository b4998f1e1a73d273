"""Open a raster with GDAL, wherever it lies, and say truly why it cannot be read."""

import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import rasterio
from rasterio.errors import RasterioError

from stormgrid.errors import UnreadableError
from stormgrid.grid.cells import Cells
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.remote.mirror import is_jpeg_2000, mirrored
from stormgrid.io.remote.outages import RefusedError
from stormgrid.io.remote.throttle import forget_failures
from stormgrid.io.remote.tile_cache import new_scope
from stormgrid.io.storage.archives import shown_name
from stormgrid.io.storage.signing import Access, gdal_path
from stormgrid.io.storage.urls import is_url, redact
from stormgrid.io.unpacking import is_packed, local_copy

_Result = TypeVar("_Result")

_GDAL_ATTEMPTS = 4
_NO_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}

_scope_in_gdals_cache: dict[str, str] = {}  # by remote file: when GDAL last fetched from it
_dropping = threading.Lock()


class Opening(NamedTuple):
    href: str
    access: Access
    scope: str
    band: int = 1
    cells: Cells | None = None  # that will be read; without them, only the header is


def forget_remote_files() -> None:
    """Rasters that are opened from now on ask their servers again, as a new run must."""
    new_scope()
    forget_failures()


def using(opening: Opening, action: Callable[[Any], _Result]) -> _Result:
    """Open a file and act on it. `UnreadableError` means that it is absent or damaged."""
    href, access = opening.href, opening.access
    try:
        if is_packed(href):
            return _with_gdal(local_copy(href, access, opening.scope), access, {}, action)
        if not is_url(href):
            return _with_gdal(href, access, access.options(href), action)
        return _using_remote(opening, action)
    except RasterioError as error:
        reason = redact(str(error.__cause__ or error)).rstrip(".")
    # Raised out here, so that the original, which may show a token, is not chained to it.
    name = shown_name(href)
    raise UnreadableError(
        f"Could not read {name}: {reason}. It may be absent, damaged or cut short.", name
    )


def _with_gdal(
    path: str | Path, access: Access, options: dict[str, Any], action: Callable[[Any], _Result]
) -> _Result:
    image_driver = "JP2OpenJPEG" if is_jpeg_2000(str(path)) else "GTiff"
    driver = image_driver if access.images_only else None
    with rasterio.Env(**options), rasterio.open(path, driver=driver) as file:
        return action(file)


def _using_remote(opening: Opening, action: Callable[[Any], _Result]) -> _Result:
    is_first_look = opening.cells is None and not opening.access.images_only
    file = RemoteFile(opening.href, opening.access, may_be_mistyped=is_first_look)
    while local := mirrored(file, opening.scope, opening.band, opening.cells):
        try:
            return _with_gdal(local, opening.access, _NO_SIDECARS, action)
        except RasterioError as error:
            if local.exists():  # else it was evicted just now
                reason = str(error.__cause__ or error).replace(str(local), "it")
                raise RasterioError(
                    reason.replace(f"{local.name}, ", "").replace(local.name, "it")
                ) from None
    return _through_gdal(file, opening.scope, action)


def _through_gdal(file: RemoteFile, scope: str, action: Callable[[Any], _Result]) -> _Result:
    """GDAL does not say why a read failed, so the server is asked before the file is blamed."""
    href, access, options = file.href, file.access, file.access.options(file.href)
    _drop_if_stale(file, scope)
    for _ in range(_GDAL_ATTEMPTS - 1):
        with suppress(RasterioError):
            return _with_gdal(gdal_path(access.link(href)), access, options, action)
        options |= _uncached(access.link(href))  # GDAL remembers failures
        with suppress(*([RefusedError] if file.needs_gdal else [])):  # it lacks GDAL's login
            file.version()
    return _with_gdal(gdal_path(access.link(href)), access, options, action)


def _uncached(link: str) -> dict[str, str]:
    """The option that makes GDAL forget a file when it closes it."""
    return {"CPL_VSIL_CURL_NON_CACHED": gdal_path(link).split("://")[0]}


def _drop_if_stale(file: RemoteFile, scope: str) -> None:
    """GDAL keeps a remote file's bytes for the life of the process."""
    with _dropping:
        if _scope_in_gdals_cache.setdefault(file.href, scope) != scope:
            link = file.access.link(file.href)
            options = file.access.options(file.href) | _uncached(link)
            with suppress(RasterioError):
                _with_gdal(gdal_path(link), file.access, options, lambda _: None)
            _scope_in_gdals_cache[file.href] = scope
