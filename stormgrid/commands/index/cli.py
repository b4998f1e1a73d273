"""The arguments and flags of `stormgrid index`, and what it prints."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from stormgrid.commands.exits import print_record, reporting
from stormgrid.commands.options import AsJson, Quiet
from stormgrid.engine.console import summary_console, text_table

EXAMPLE = (
    "Examples: stormgrid index downloads/ --out scenes; "
    "stormgrid index stack.tif --bands blue,green,red,nir08,mask --drop 2,4 --date 2002-04-16"
)


def index(
    paths: Annotated[list[Path], typer.Argument(help="USGS products, or one scene's GeoTIFFs.")],
    out: Annotated[
        Path, typer.Option("--out", "-o", help="A folder, or a .json file. Scenes are added to it.")
    ] = Path("scenes"),
    bands: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES", help="Your files' bands in order, with - for one to leave out."
        ),
    ] = None,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="When your image was taken.")
    ] = None,
    mask: Annotated[Path | None, typer.Option(help="A cloud mask in a file of its own.")] = None,
    drop: Annotated[
        str | None, typer.Option(metavar="VALUES", help="The mask's values to drop.")
    ] = None,
    scale: Annotated[
        float | None, typer.Option(help="Reflectance = count x scale + offset.")
    ] = None,
    offset: Annotated[float | None, typer.Option(help="See --scale.")] = None,
    nodata: Annotated[
        float | None, typer.Option(help="The gap value, if the files have no tag.")
    ] = None,
    name: Annotated[str | None, typer.Option("--id", help="A name for the scene.")] = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Make a STAC catalog of USGS downloads, or of your own GeoTIFFs."""
    with reporting(as_json, quiet):
        from stormgrid.commands.index.api import OwnImage, own_item, product_items, write_index

        flags = bands, date, mask, drop, scale, offset, nodata, name
        is_own_image = any(flag is not None for flag in flags)
        items = [own_item(OwnImage(paths, *flags))] if is_own_image else product_items(paths)
        record = write_index(items, out)
        print_record(record, as_json, quiet, _show)


def _show(index: dict[str, Any]) -> None:
    console = summary_console()
    rows = [(scene["id"], scene["date"], " ".join(scene["bands"])) for scene in index["scenes"]]
    console.print(text_table(("scene", "date", "bands"), rows, n_left=3))
    console.print(f"The catalog now lists {index['items']:,}. Under [scenes], write:")
    console.print(f"catalog = {json.dumps(index['catalog'], ensure_ascii=False)}", soft_wrap=True)
