"""Files inside .tar archives, which are read in place."""

import re
import tarfile
from itertools import islice
from pathlib import Path

from stormgrid.errors import InputError, UnreadableInputError

SUFFIXES = (".tar", ".tar.gz", ".tgz")
MOST_MEMBERS = 10_000
_MEMBER = re.compile(r"/vsitar/\{(?P<archive>.+)\}/(?P<member>.+)")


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
        raise _damaged(str(archive), error) from None
    if len(members) > MOST_MEMBERS:
        raise InputError(f"{archive} holds over {MOST_MEMBERS:,} files. Unpack the products.")
    return [member_link(archive, m.name.removeprefix("./")) for m in members if m.isfile()]


def read_member(archive: str, name: str, most_mb: int) -> bytes:
    try:
        with tarfile.open(archive) as tar:
            member = next((m for m in tar if m.name.removeprefix("./") == name), None)
            file = tar.extractfile(member) if member and member.size <= most_mb * 1e6 else None
            if file is None:
                raise tarfile.TarError(f"{name} is absent, or over {most_mb} MB")
            return file.read()
    except (tarfile.TarError, OSError, EOFError) as error:
        raise _damaged(archive, error) from None


def _damaged(archive: str, error: Exception) -> UnreadableInputError:
    reason = str(error).split("\n")[0].rstrip(":")
    return UnreadableInputError(
        f"The archive {archive} is damaged ({reason}). Download it again.", archive
    )
