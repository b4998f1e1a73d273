"""Facts about Landsat products, from the USGS product guides."""

import re
from dataclasses import dataclass

from stormgrid.io.encoding import Encoding

BANDS = ("blue", "green", "red", "nir08", "swir16", "swir22", "lwir")
REFLECTANCE = Encoding("uint16", 0, 0.0000275, -0.2)  # Collection 2 Level-2
TEMPERATURE = Encoding("uint16", 0, 0.00341802, 149.0)  # kelvin

# Bit 6 of QA_PIXEL, "clear", is of no use: it is off for TM's water and on for OLI's shadow.
UNCLEAR_BITS = 0b111111  # fill, dilated cloud, cirrus, cloud, shadow, snow

_PRODUCT_ID = re.compile(
    r"L(?P<sensor>[COTEM])0(?P<satellite>\d)_(?P<level>L[12][A-Z]{2})_(?P<path_row>\d{6})_"
    r"(?P<acquired>\d{8})(_(?P<processed>\d{8}))?_(?P<collection>\d\d)_(T1|T2|RT)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Product:
    """What a product identifier says."""

    satellite: int
    level: int
    collection: int

    @property
    def saturation_bits(self) -> int:
        """QA_RADSAT's bits for the six reflective bands."""
        return 0b1111110 if self.satellite >= 8 else 0b1011111

    def encoding(self, band: str) -> Encoding | None:
        if (self.level, self.collection) != (2, 2):
            return None
        return TEMPERATURE if band == "lwir" else REFLECTANCE


def identify(text: str) -> Product | None:
    match = _PRODUCT_ID.search(text)
    if match is None:
        return None
    return Product(int(match["satellite"]), int(match["level"][1]), int(match["collection"]))
