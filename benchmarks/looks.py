"""What `max_looks` costs in accuracy, and saves in bytes, on a cloudy season.

The season is synthetic. Its ground is Raleigh's. Each day takes its share of cloud, and its
departures from the usual reflectance, from one real summer date over Harvard Forest. So it has real
haze, phenology and clouds that the mask missed.
"""

import json
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from harness import write_cog
from real_data import BANDS, DATA, TO_NLCD, raleigh
from scene import item_for
from scipy.ndimage import zoom
from season import CLEAR, CLOUD, counts, serving

import stormgrid
from stormgrid.io.opening import forget_remote_files

SIZE, N_DAYS, SEEDS = 448, 40, range(3)
LOOKS = (1, 2, 3, 5, 8, 12, 16, None)
COUNTS_PER_UNIT = 1e-4 / 2.75e-5  # the series is in ten-thousandths of reflectance


def real_weather():
    """For each summer date with a clear pixel: its share of cloud, and (band, pixel) anomalies."""
    stored = np.load(DATA / "landsat-series/harvard_forest_row50.npz")
    is_summer = [5 <= date.fromordinal(int(day)).month <= 9 for day in stored["dates"]]
    series = stored["Y"][:, is_summer]
    bands = np.where(series[7] == 0, series[:6], np.nan)
    anomalies = bands - np.nanmedian(bands, axis=1, keepdims=True)
    for day, mask in enumerate(series[7]):
        if (mask == 0).any():
            yield np.isin(mask, (2, 4)).sum() / (mask != 255).sum(), anomalies[:, day, mask == 0]


def write_season(folder, url, ground, weather, rng):
    items = []
    for day, at in enumerate(rng.choice(len(weather), N_DAYS, replace=False)):
        cloud_share, anomalies = weather[at]
        field = zoom(rng.random((SIZE // 64 + 2,) * 2), 64, order=1)[:SIZE, :SIZE]
        is_cloud = field > np.quantile(field, 1 - cloud_share)
        # Neighbouring pixels share their air, so one real pixel serves a square of 16.
        drawn = rng.integers(anomalies.shape[1], size=(SIZE // 16,) * 2).repeat(16, 0).repeat(16, 1)
        values = (ground + COUNTS_PER_UNIT * anomalies[:, drawn]).clip(1, 65_000)
        layers = dict(zip(BANDS, values, strict=True), qa_pixel=np.where(is_cloud, CLOUD, CLEAR))
        for name, layer in layers.items():
            write_cog(folder / f"{day}-{name}.tif", np.nan_to_num(layer), blocksize=128)
        item = item_for(SIZE, {name: f"{url}/{day}-{name}.tif" for name in layers})
        when = f"{date(2020, 5, 1) + timedelta(days=3 * day)}T00:00:00Z"
        item["id"] = item["id"].replace("016035", f"016{day:03}")
        item["properties"] |= {"datetime": when, "eo:cloud_cover": 100 * cloud_share}
        items.append(item)
    (folder / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))


def score(folder, url, max_looks, truth, is_training):
    """Accuracy on the other half of the checkerboard, each block's TSS, looks, and bytes read."""
    forget_remote_files()
    counts(url)
    cube = stormgrid.load_cube(stormgrid.search(folder / "items.json"), max_looks=max_looks).load()
    n_bytes = counts(url)[1]
    labels = cube.red[0].copy(data=np.where(is_training, truth, np.nan))
    land_use = stormgrid.classify(cube, stormgrid.train(cube, labels)).land_use.load()
    is_scored = ~is_training & np.isfinite(truth) & cube.red[0].notnull().to_numpy()
    loads = stormgrid.estimate_loads(land_use.to_dataset(), "nlcd", rainfall_mm=1170)
    tss = float(loads["load"].sel(pollutant="TSS").sum())
    accuracy = (land_use.to_numpy() == truth)[is_scored].mean()
    return accuracy, tss, float(cube.clear_looks.mean()), n_bytes


def main(scratch):
    (cube, truth, is_training), weather = raleigh(), list(real_weather())
    inner = np.s_[13 : 13 + SIZE, 40 : 40 + SIZE]
    ground = np.array([cube[band].to_numpy()[inner] * 100 + 7_300 for band in BANDS])
    truth = np.vectorize(lambda code: TO_NLCD.get(code, np.nan), [float])(truth.to_numpy()[inner])
    scores = []
    for seed in SEEDS:
        (folder := scratch / str(seed)).mkdir()
        with serving(folder, 0) as url:
            write_season(folder, url, ground, weather, np.random.default_rng(seed))
            scores.append([score(folder, url, n, truth, is_training[inner]) for n in LOOKS])
    accuracy, tss, looks, n_bytes = np.transpose(scores, (2, 0, 1))
    print(f"{N_DAYS} days, {np.mean([share for share, _ in weather]):.0%} cloud")
    for at, n in enumerate(LOOKS):
        print(
            f"max_looks {n or 'all':>3}: {looks[:, at].mean():4.1f} looks, "
            f"accuracy {accuracy[:, at].mean():.1%}, "
            f"TSS off by {np.abs(tss[:, at] / tss[:, -1] - 1).mean():.1%}, "
            f"{(n_bytes[:, at] / n_bytes[:, -1]).mean():.0%} of the bytes"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
