"""Files inside archives, which are read in place."""

import re
import tarfile
import zipfile
from itertools import islice
from pathlib import Path

from stormgrid.errors import InputError, UnreadableInputError, listing
from stormgrid.io.storage.urls import redact

SUFFIXES = (".tar", ".tar.gz", ".tgz")
MOST_MEMBERS, MOST_UNPACKED_BYTES = 10_000, 2_000_000_000
_DATA_SET = re.compile(
    r"(?P<file>.+\.(gdb(?=/)|(gpkg|geojson|fgb)$))|(?P<folder>.*/)?[^/]+\.shp$", re.IGNORECASE
)
_ZIP_MEMBER = re.compile(r"/vsizip/\{(?P<archive>.+)\}/(?P<member>.+)")
_MEMBER = re.compile(r"/vsitar/\{(?P<archive>.+)\}/(?P<member>.+)")


def zip_member_link(archive: str, member: str) -> str:
    return f"/vsizip/{{{archive}}}/{member}"


def split_zip_member(href: str) -> tuple[str, str] | None:
    match = _ZIP_MEMBER.fullmatch(href)
    return (match["archive"], match["member"]) if match else None


def shown_name(href: str) -> str:
    """A link as a message shows it: without tokens, and with an archive as a folder."""
    parts = split_zip_member(href) or split_member(href) or [href]
    return "/".join(map(redact, parts))


def opened_zip(archive: Path) -> zipfile.ZipFile:
    try:
        zipped = zipfile.ZipFile(archive)
    except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError) as error:
        raise damaged_archive(str(archive), error) from None
    _check_count(archive, len(zipped.infolist()))
    return zipped


def check_unpacked_size(archive: Path, n_bytes: int) -> None:
    if n_bytes > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{archive} unpacks to over {MOST_UNPACKED_BYTES / 1e9:g} GB, which is the limit for "
            "an archive. Unpack it yourself, and name the file."
        )


def member_link(archive: str | Path, member: str) -> str:
    return f"/vsitar/{{{archive}}}/{member}"


def split_member(href: str) -> tuple[str, str] | None:
    """The archive and the name within it; None for any other link."""
    match = _MEMBER.fullmatch(href)
    return (match["archive"], match["member"]) if match else None


def list_members(archive: Path) -> list[str]:
    """A link that GDAL can open for each file in the archive."""
    try:
        with tarfile.open(archive) as tar:
            members = list(islice(tar, MOST_MEMBERS + 1))
    except (tarfile.TarError, OSError, EOFError) as error:
        raise damaged_archive(str(archive), error) from None
    _check_count(archive, len(members))
    return [member_link(archive, m.name.removeprefix("./")) for m in members if m.isfile()]


def zipped_layers(archive: Path) -> str:
    """A link to the one data set, or the one folder of shapefiles, at any depth of a zip file."""
    with opened_zip(archive) as zipped:
        names = zipped.namelist()
        check_unpacked_size(archive, sum(each.file_size for each in zipped.infolist()))
    visible = (name for name in names if not re.search(r"(^|/)(\.|__MACOSX)", name))
    matches = (_DATA_SET.match(name.replace("\\", "/")) for name in visible)
    found = sorted({match["file"] or match["folder"] or "" for match in matches if match})
    if len(found) != 1:
        raise InputError(
            f"{archive} holds {listing(f or 'shapefiles' for f in found) or 'no shapes'}. "
            "Zip one shapefile or GeoPackage, or unpack it and name the file."
        )
    return zip_member_link(str(archive), found[0]).rstrip("/")


def _check_count(archive: Path, count: int) -> None:
    if count > MOST_MEMBERS:
        raise InputError(
            f"{archive} holds over {MOST_MEMBERS:,} files, which is the limit. Unpack it."
        )


def read_member(archive: str, name: str, most_mb: int) -> bytes:
    try:
        with tarfile.open(archive) as tar:
            member = next((m for m in tar if m.name.removeprefix("./") == name), None)
            file = tar.extractfile(member) if member and member.size <= most_mb * 1e6 else None
            if file is None:
                raise tarfile.TarError(f"{name} is absent, or over {most_mb} MB")
            return file.read()
    except (tarfile.TarError, OSError, EOFError) as error:
        raise damaged_archive(archive, error) from None


def damaged_archive(archive: str, error: Exception) -> UnreadableInputError:
    reason = str(error).split("\n")[0].rstrip(":")
    return UnreadableInputError(
        f"The archive {archive} is damaged ({reason}). Download it again.", archive
    )
