"""How often 90 % intervals hold the reference map's load, on blocks kept out of training."""

import warnings

import geopandas as gpd
import numpy as np
import shapely
from real_data import TO_NLCD, raleigh

import stormgrid


def held_out_blocks(cube, known, side):
    transform, (height, width) = cube.rio.transform(), known.shape
    corners = [
        (r, c) for r in range(0, height - side + 1, side) for c in range(0, width - side + 1, side)
    ]
    boxes = [
        shapely.box(*(transform @ (c, r + side)), *(transform @ (c + side, r)))
        for r, c in corners
        if not known[r, c]
    ]
    return gpd.GeoDataFrame(geometry=boxes, crs=cube.rio.crs)


def main():
    cube, truth, known = raleigh()
    print("half  side  pollutant  weighting    held  width  mean error  bias")
    for half, trained in enumerate((known, ~known), start=1):
        mapped = stormgrid.classify(
            cube, stormgrid.train(cube, truth.where(trained)), probabilities=True
        ).load()
        reference = stormgrid.estimate_loads(truth, "nlcd", 1170, classes=TO_NLCD).load()
        for weighting in ("class", "probability"):
            loads = stormgrid.estimate_loads(
                mapped, "nlcd", 1170, classes=TO_NLCD, weighting=weighting
            ).load()
            for side in (16, 32, 64):
                found, true = (
                    stormgrid.watershed_totals(x, held_out_blocks(cube, trained, side))
                    for x in (loads, reference)
                )
                for name in ("TSS", "TP"):
                    low, estimate, high = (
                        found[f"{name}_kg{end}"] for end in ("_low", "", "_high")
                    )
                    load = true[f"{name}_kg"]
                    held = (load.between(low * (1 - 1e-6), high * (1 + 1e-6))).mean()
                    width, error, bias = (
                        v.sum() / load.sum()
                        for v in (high - low, np.abs(estimate - load), estimate - load)
                    )
                    print(
                        f"{half:4}{side:6}  "
                        f"{name:11}{weighting:11}{held:6.1%}{width:7.0%}{error:12.1%}{bias:+7.1%}"
                    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
