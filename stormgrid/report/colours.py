"""Colours that stay apart for colour-blind readers, after Paul Tol's schemes and ColorBrewer's."""

import colorsys
import re
from collections.abc import Sequence

import numpy as np

LOADS = ("#ffffe5", "#fee391", "#fea840", "#e1640e", "#993404")
CONFIDENCE = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
LEVELS = ("#fff7bc", "#fe9929", "#8c2d04")
CHANGES = ("#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b")
_CLASSES = (
    "#332288", "#88ccee", "#44aa99", "#117733", "#999933", "#ddcc77", "#cc6677", "#882255",
    "#aa4499", "#bbbbbb", "#77aadd", "#ee8866", "#ffaabb", "#bbcc33", "#225555", "#663333",
)  # fmt: skip
_WATER = (
    "#1f4fd8", "#00873c", "#ff9500", "#e6399b", "#00d0e0", "#f5ee1e", "#a50f15", "#7a1fa2",
    "#8fe07a", "#5c4a1e", "#1a2b3c", "#c9b3ff",
)  # fmt: skip
_EXPECTED = {  # what a class's name suggests, and the colours to try for it
    "water|lake|river": (10, 0, 1),
    "wetland|marsh": (2, 1),
    "forest|wood|tree": (3, 14, 2),
    "high|industr|commerc": (7, 8, 0),
    "medium|multiple|transport": (11, 8, 0),
    "open.space": (12,),
    "develop|urban|resid|family|built|imperv|town|city|hous": (6, 12, 11),
    "crop|agri|farm|field": (5, 4),
    "grass|herb|pasture|open": (13, 4),
    "shrub": (4, 15),
    "barren|bare|sediment": (9,),
}


def class_colours(names: Sequence[str]) -> list[str]:
    taken: dict[int, int] = {}
    for at, name in enumerate(names):
        liked = (
            i for words, own in _EXPECTED.items() if re.search(words, name.lower()) for i in own
        )
        if (choice := next((i for i in liked if i not in taken.values()), None)) is not None:
            taken[at] = choice
    spare = [colour for at, colour in enumerate(_CLASSES) if at not in taken.values()]
    chosen = []
    for at in range(len(names)):
        if at in taken:
            chosen.append(_CLASSES[taken[at]])
        else:
            chosen.append(spare.pop(0) if spare else _any_colour(at))
    return chosen


def water_colours(count: int) -> list[str]:
    """Colours for water classes, starting with blue for the darkest water.

    No two differ in lightness alone, because lightness shows the blend.
    """
    return [_WATER[at] if at < len(_WATER) else _any_colour(at) for at in range(count)]


def _any_colour(number: int) -> str:
    return to_hex(
        255 * np.array(colorsys.hls_to_rgb(number * 0.618 % 1, 0.3 + number % 4 * 0.15, 0.6))
    )


def to_hex(rgb: np.ndarray) -> str:
    return "#" + bytes(np.rint(rgb).astype(np.uint8)).hex()


def to_rgb(colour: str) -> tuple[int, ...]:
    return tuple(bytes.fromhex(colour[1:]))


def ramp(stops: Sequence[str], count: int) -> list[str]:
    places = np.linspace(0, len(stops) - 1, count)
    channels = np.array(list(map(to_rgb, stops))).T
    return list(
        map(to_hex, np.column_stack([np.interp(places, range(len(stops)), c) for c in channels]))
    )
