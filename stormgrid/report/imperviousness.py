"""How imperviousness was estimated, in words that the page and the terminal share."""

from collections.abc import Mapping
from typing import Any


def imperviousness_notes(record: Mapping[str, Any]) -> list[str]:
    if not (about := record.get("imperviousness")):
        return []
    points = 100 * about["mean_absolute_error"]
    if about["error_is_held_out"]:
        note = (
            f"Imperviousness is learned per pixel. It is {points:.1f} points off on average, over "
            f"{about['held_out_pixels']:,} labelled pixels in held-out blocks of "
            f"{about['block_m']:,} m."
        )
    else:
        note = (
            "Imperviousness of developed land is read per pixel from its vegetation. With no "
            f"labels to hold out, it is assumed to be {points:.0f} points off on average."
        )
    is_used = about["runoff_method"] != "table" and about["rows"]
    use = "The intervals count that as map error." if is_used else "The runoff does not use it."
    return [f"{note} {use}"]
