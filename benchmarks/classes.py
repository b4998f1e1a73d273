"""Default training on synthetic land use with more and more classes, on the same pixels."""

import warnings

import numpy as np
import xarray as xr
from harness import TRANSFORM, best_seconds
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords

import stormgrid

SIZE, PATCH, CLASS_COUNTS = 1_024, 16, (7, 20, 70, 200)
BANDS = ("blue", "green", "red", "nir08", "swir16", "swir22")


def synthetic_scene(n_classes):
    """Square patches of classes whose spectra overlap."""
    rng = np.random.default_rng(0)
    patches = rng.integers(n_classes, size=(SIZE // PATCH, SIZE // PATCH))
    classes = patches.repeat(PATCH, axis=0).repeat(PATCH, axis=1)
    means = rng.uniform(0.05, 0.35, (len(BANDS), n_classes))
    values = means[:, classes] + rng.normal(0, 0.05, (len(BANDS), SIZE, SIZE))
    coords = xr_coords(GeoBox((SIZE, SIZE), TRANSFORM, "EPSG:32617"))
    bands = zip(BANDS, values.astype(np.float32), strict=True)
    cube = xr.Dataset({name: (("y", "x"), band) for name, band in bands}, coords)
    return cube, xr.DataArray((classes + 1).astype(np.uint8), coords, ("y", "x"))


def main():
    scenes = {count: synthetic_scene(count) for count in CLASS_COUNTS}
    seconds = best_seconds(
        {count: lambda scene=scene: stormgrid.train(*scene) for count, scene in scenes.items()},
        rounds=2,
    )
    for count, time in seconds.items():
        print(f"{count:4} classes {time:6.1f} s")
        if (fewer := count / 10) in seconds:
            growth = time / seconds[fewer]
            print(
                f"     {growth:.1f} times the time of {fewer:.0f} "
                f"(target at most 10: {'met' if growth <= 10 else 'MISSED'})"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", stormgrid.StormgridWarning)
    main()
