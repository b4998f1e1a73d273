"""Arrays as pictures that a page can embed."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from stormgrid.report import colours
from stormgrid.report.thumbnails import GAP


def _embedded(image: Image.Image, kind: str, **options: Any) -> str:
    image.save(buffer := io.BytesIO(), kind, **options)
    return data_url(buffer.getvalue(), kind)


def data_url(image: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"


def paletted(indices: np.ndarray, palette: Sequence[str]) -> str:
    image = Image.fromarray(indices)
    image.putpalette(
        b"".join(bytes(colours.to_rgb(colour)) for colour in palette).ljust(768, b"\0")
    )
    return _embedded(image, "png", transparency=GAP, compress_level=3)


def stretched(band: np.ndarray) -> np.ndarray:
    """Stretch a band to 0-255, between its own 1st and 99th percentiles. Nodata is white."""
    known = band[np.isfinite(band)]
    low, high = 0, 1
    if known.size:
        low, high = np.percentile(known[:: 1 + known.size // 50_000], [1, 99]).tolist()
    fractions = ((band - low) / (high - low or 1)).clip(0, 1)
    return np.nan_to_num(fractions**0.8 * 255, nan=255).astype(np.uint8)


def true_colour(bands: Sequence[np.ndarray]) -> np.ndarray:
    """An RGB picture of three bands, or a grey one of a single band."""
    return np.dstack(list(map(stretched, bands)) * (3 // len(bands)))


def photograph(bands: Sequence[np.ndarray]) -> str:
    return _embedded(Image.fromarray(true_colour(bands)), "jpeg", quality=85)
