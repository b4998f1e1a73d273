"""Cut a STAC item down to what a run reads, so that ten thousand fit in little memory."""

from typing import Any

from stormgrid.catalog import landsat, mtl

_PROSE = {"title", "description", "classification:bitfields", "classification:classes"}
_BAND_LISTS = ("eo:bands", "raster:bands", "bands")
_BAND_NAMES = ("name", "common_name", "eo:common_name")
_LANDSAT_LAYERS = {*landsat.BANDS, "lwir11", "nir", "qa_pixel", "qa_radsat", "bqa", "mask"}


def slimmed(document: Any) -> Any:
    """An item without its assets' prose, and without the assets of Landsat that are never read.

    Whatever is malformed is passed on as it is, for the reader of items to name.
    """
    try:
        assets = document["assets"]
        if product := landsat.identify(document["id"]):
            wanted = {*_LANDSAT_LAYERS, *mtl.KEYS, *product.file_suffixes}
            read = {key: asset for key, asset in assets.items() if wanted & _names(key, asset)}
            assets = read if read.keys() - set(mtl.KEYS) else assets
        return document | {"assets": {key: _without_prose(each) for key, each in assets.items()}}
    except (LookupError, TypeError, AttributeError):
        return document


def _names(key: str, asset: dict[str, Any]) -> set[str]:
    """Every name by which one of an asset's bands might be asked for."""
    described = [asset, *(band for name in _BAND_LISTS for band in asset.get(name) or ())]
    stated = (each[name] for each in described for name in _BAND_NAMES if name in each)
    return {key.casefold().removesuffix(".tif"), *(str(name).casefold() for name in stated)}


def _without_prose(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        key: list(map(_without_prose, value)) if key in _BAND_LISTS and value else value
        for key, value in fields.items()
        if key not in _PROSE
    }
