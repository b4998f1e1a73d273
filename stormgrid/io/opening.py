"""Open a raster with GDAL, wherever it lies, and say truly why it cannot be read."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import rasterio
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from stormgrid.errors import UnreadableError
from stormgrid.io.remote.block_cache import Packed, forget_blocks
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.remote.outages import RefusedError, forget_failures
from stormgrid.io.scratch import new_scope
from stormgrid.io.storage.archives import shown_name
from stormgrid.io.storage.signing import Access, gdal_path, uncached
from stormgrid.io.storage.urls import is_url, redact
from stormgrid.io.tiff.files import is_jpeg_2000, naming_damage, open_remote_tiff
from stormgrid.io.unpacking import is_packed, local_copy

_Result = TypeVar("_Result")

_GDAL_ATTEMPTS = 4
# Other libraries turn this on for the whole process, and a local file would lose its header.
_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "FALSE"}
_NO_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}

_scope_in_gdals_cache: dict[str, str] = {}  # by remote file: when GDAL last fetched from it
_dropping = threading.Lock()


class Opening(NamedTuple):
    href: str
    access: Access
    scope: str
    # Of a remote TIFF, GDAL sees just the header and these: the start and bytes of each block.
    blocks: Sequence[tuple[int, Packed]] = ()
    may_be_mistyped: bool = True


def forget_remote_files() -> None:
    """Make rasters that are opened from now on ask their servers again, as a new run must."""
    new_scope()
    forget_failures()
    forget_blocks()


def using(opening: Opening, action: Callable[[Any], _Result]) -> _Result:
    """Open a file and act on it. `UnreadableError` means that it is absent or damaged."""
    href, access = opening.href, opening.access
    try:
        if is_packed(href):
            return _with_gdal(local_copy(href, access, opening.scope), access, _SIDECARS, action)
        if not is_url(href):
            return _with_gdal(href, access, access.options(href) | _SIDECARS, action)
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
    is_first_look = opening.may_be_mistyped and not opening.access.images_only
    file = RemoteFile(opening.href, opening.access, may_be_mistyped=is_first_look)
    if (tiff := open_remote_tiff(file, opening.scope)) is None:
        return _through_gdal(file, opening.scope, action)
    with naming_damage(tiff.name):
        pieces = [*tiff.whole_header(), *opening.blocks]
    with _sparse_file(pieces, tiff.file_bytes) as path:
        try:
            return _with_gdal(path, opening.access, _NO_SIDECARS, action)
        except RasterioError as error:
            reason, name = str(error.__cause__ or error).replace(path, "it"), Path(path).name
            raise RasterioError(reason.replace(f"{name}, ", "").replace(name, "it")) from None


def _through_gdal(file: RemoteFile, scope: str, action: Callable[[Any], _Result]) -> _Result:
    """Let GDAL fetch a file. It gives no reason for a failure, so the server is asked for one."""
    href, access, options = file.href, file.access, file.access.options(file.href)
    _drop_if_stale(file, scope)
    for _ in range(_GDAL_ATTEMPTS - 1):
        with suppress(RasterioError):
            return _with_gdal(gdal_path(access.link(href)), access, options, action)
        options |= uncached(access.link(href))  # GDAL remembers failures
        with suppress(*([RefusedError] if file.needs_gdal else [])):  # it lacks GDAL's login
            file.version()
    return _with_gdal(gdal_path(access.link(href)), access, options, action)


def _drop_if_stale(file: RemoteFile, scope: str) -> None:
    """Make GDAL forget what it fetched in another scope, or it would keep that for good."""
    with _dropping:
        if _scope_in_gdals_cache.setdefault(file.href, scope) != scope:
            link = file.access.link(file.href)
            options = file.access.options(file.href) | uncached(link)
            with suppress(RasterioError):
                _with_gdal(gdal_path(link), file.access, options, lambda _: None)
            _scope_in_gdals_cache[file.href] = scope


def with_sidecars(path: str | Path) -> list[Path]:
    """A local raster, then the files beside it that may hold its nodata, scale or mask."""
    return [Path(f"{path}{ending}") for ending in ("", ".aux.xml", ".msk")]


@contextmanager
def _sparse_file(pieces: Sequence[tuple[int, Packed]], file_bytes: int | None) -> Iterator[str]:
    """A path in memory for GDAL, at which each piece lies at its start and all else is zeros."""
    length = file_bytes or max(start + len(data) for start, data in pieces)
    in_order = sorted(pieces, key=lambda piece: piece[0])
    with MemoryFile(b"".join(data for _, data in in_order)) as joined:
        regions, offset, reached = [], 0, 0
        for start, data in [*in_order, (length, b"")]:
            # Gaps are listed too: GDAL gives only zeros for a read that begins in an unlisted one.
            if start > reached:
                regions.append(_region("ConstantRegion", reached, start, "<Value>0</Value>"))
            first, stop = max(start, reached), start + len(data)
            if stop > first:
                source = (
                    f"<Filename>{joined.name}</Filename>"
                    f"<SourceOffset>{offset + first - start}</SourceOffset>"
                )
                regions.append(_region("SubfileRegion", first, stop, source))
            offset, reached = offset + len(data), max(stop, reached)
        listed = f"<VSISparseFile><Length>{length}</Length>{''.join(regions)}</VSISparseFile>"
        with MemoryFile(listed.encode()) as listing:
            yield f"/vsisparse/{listing.name}"


def _region(kind: str, start: int, stop: int, content: str) -> str:
    return (
        f"<{kind}><DestinationOffset>{start}</DestinationOffset>"
        f"<RegionLength>{stop - start}</RegionLength>{content}</{kind}>"
    )
