"""Local, unpacked copies of files in zip and gzip archives. Each machine makes its own, once.

GDAL can read these in place, but it would unpack them from the start for every chunk.
"""

import gzip
import hashlib
import shutil
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePosixPath

from filelock import FileLock

from stormgrid.errors import InputError
from stormgrid.io import scratch
from stormgrid.io.remote.files import RemoteFile
from stormgrid.io.storage.archives import (
    MOST_UNPACKED_BYTES,
    check_unpacked_size,
    damaged_archive,
    opened_zip,
    shown_name,
    split_zip_member,
)
from stormgrid.io.storage.signing import Access
from stormgrid.io.storage.urls import is_url, redact

_PIECE_BYTES = 8_000_000


def is_packed(href: str) -> bool:
    return split_zip_member(href) is not None or redact(href).lower().endswith(".gz")


def is_netcdf(href: str) -> bool:
    return shown_name(href).lower().removesuffix(".gz").endswith((".nc", ".nc4", ".cdf"))


def local_copy(href: str, access: Access, scope: str) -> Path:
    """The file on this machine's disk, unpacked, with its header and other companions beside it."""
    if in_zip := split_zip_member(href):
        archive = local_copy(in_zip[0], access, scope)
        path = _made(href, scope, partial(_unzip, archive, in_zip[1])) / _harmless(in_zip[1])
    elif is_url(href):
        name = _harmless(redact(href)).name
        path = _made(href, scope, partial(_download, RemoteFile(href, access, True), name)) / name
    else:
        path = Path(href)
    if path.suffix.lower() != ".gz":
        return path
    return _made(f"{href} unpacked", scope, partial(_gunzip, path)) / path.stem


def _made(key: str, scope: str, fill: Callable[[Path], None]) -> Path:
    """A folder that `fill` has written whole."""
    try:
        folder = scratch.folder_for(scope) / hashlib.sha256(key.encode()).hexdigest()[:32]
        with FileLock(folder.with_suffix(".lock")):
            if not folder.exists():
                (draft := folder.with_suffix(".part")).mkdir(exist_ok=True)
                try:
                    fill(draft)
                    draft.rename(folder)
                finally:
                    shutil.rmtree(draft, ignore_errors=True)
    except OSError as error:
        raise scratch.no_room(f"unpack {shown_name(key)}", error) from None
    return folder


def _harmless(member: str) -> Path:
    """A member's name, unable to lead out of the folder that it is unpacked into."""
    parts = PurePosixPath(member.replace("\\", "/").replace(":", "_")).parts
    return Path(*(part for part in parts if part not in ("/", "..")))


def _is_companion(name: Path, of: Path) -> bool:
    """Whether a file goes with another, as rain.hdr does with rain.bil.

    A grid's or a VRT's companions may have any name.
    """
    if of.suffix.lower() in (".adf", ".vrt"):
        return name.is_relative_to(of.parent)
    return name.parent == of.parent and name.name.lower().startswith(f"{of.stem.lower()}.")


def _unzip(archive: Path, member: str, folder: Path) -> None:
    with opened_zip(archive) as zipped:
        wanted = [
            each
            for each in zipped.infolist()
            if not each.is_dir() and _is_companion(_harmless(each.filename), _harmless(member))
        ]
        check_unpacked_size(archive, sum(each.file_size for each in wanted))
        for each in wanted:
            (target := folder / _harmless(each.filename)).parent.mkdir(parents=True, exist_ok=True)
            try:
                with zipped.open(each) as packed, target.open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked, _PIECE_BYTES)
            except RuntimeError as error:  # a password, or a method such as Deflate64
                raise InputError(
                    f"The archive {archive} cannot be unpacked here: {error}. "
                    "Unpack it yourself, and name the file."
                ) from None
            except (zipfile.BadZipFile, zlib.error, EOFError) as error:
                raise damaged_archive(str(archive), error) from None


def _gunzip(path: Path, folder: Path) -> None:
    with path.open("rb") as packed:  # its last bytes give its size, though only modulo 4 GB
        packed.seek(max(path.stat().st_size - 4, 0))
        stated_bytes = int.from_bytes(packed.read(4), "little")
    try:
        if stated_bytes > MOST_UNPACKED_BYTES or path.stat().st_size > MOST_UNPACKED_BYTES / 1_100:
            _check_gzip_size(path)  # DEFLATE packs about a thousand to one at most
        with gzip.open(path) as packed, (folder / path.stem).open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked, _PIECE_BYTES)
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise damaged_archive(str(path), error) from None
    for other in filter(Path.is_file, path.parent.iterdir()):
        is_header = _is_companion(other, path.with_suffix("")) and other.suffix.lower() != ".gz"
        if is_header and other.name != path.stem and other.stat().st_size < _PIECE_BYTES:
            shutil.copyfile(other, folder / other.name)


def _check_gzip_size(path: Path) -> None:
    n_bytes = 0
    with gzip.open(path) as packed:
        while piece := packed.read(_PIECE_BYTES):
            n_bytes += len(piece)
            check_unpacked_size(path, n_bytes)


def _download(file: RemoteFile, name: str, folder: Path) -> None:
    with (folder / name).open("wb") as local:
        while True:
            reply = file.read(local.tell(), local.tell() + _PIECE_BYTES)
            if max(reply.file_size or 0, local.tell()) > MOST_UNPACKED_BYTES:
                raise InputError(
                    f"{redact(file.href)} must be fetched whole, and the limit for that is "
                    f"{MOST_UNPACKED_BYTES / 1e9:g} GB. Download it, and name the local file."
                )
            local.seek(reply.start)
            local.write(reply.data)
            if len(reply.data) < _PIECE_BYTES or local.tell() == reply.file_size:
                return
