"""What `stormgrid export` prints."""

from typing import Any


def show_export(written: dict[str, Any]) -> None:
    print(f"{len(written['files']):,} files are in {written['output']}")
    if written["catalog"]:
        print(f"{written['catalog']} lists the maps as a STAC Collection")
