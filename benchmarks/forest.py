"""The network beside a 100-tree random forest that learns from the same samples."""

import warnings

import dask
import numpy as np
import rioxarray
from few_labels import CASES
from harness import best_seconds, verdict
from real_data import BANDS, DATA, raleigh
from scipy.ndimage import binary_dilation, uniform_filter
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import cohen_kappa_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from threadpoolctl import threadpool_limits

import stormgrid
from stormgrid.accuracy.matrix import calibration_error
from stormgrid.grid.windows import whole
from stormgrid.io.xarray import ArrayRaster
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.label_counts import count_labels
from stormgrid.landuse.labels import RasterLabels, open_labels
from stormgrid.landuse.training.folds import split
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.training_set import collect, wanted_features
from stormgrid.lazy.bands import LazyCube


def samples_of(cube, labels):
    """Those that `stormgrid.train` draws."""
    given = LazyCube.of(cube)
    available = Features((), given.contents, given.grid, {})
    bands = {name: band.compute() for name, band in given.bands.items()}
    labelled = count_labels(labels, available.grid, available.grid.shape.yx)
    features = wanted_features(available, TrainingOptions())
    training, _ = collect(labelled, features, 20_000, lambda _, f, windows: [f(windows[0], bands)])
    return training, features, bands


def report(name, shares, truth):
    mapped = shares.argmax(axis=-1)
    error = calibration_error(shares.max(axis=-1), mapped == truth)
    print(
        f"{name:46}{(mapped == truth).mean():7.1%}  kappa "
        f"{cohen_kappa_score(mapped, truth):.2f}  calibration error {error:.3f}"
    )


def smoothed(shares, size):
    return uniform_filter(shares, (size, size, 1), mode="nearest").clip(0)


def with_texture(cube):
    """(y, x, input): the bands, and their means and deviations over 3 and 9 pixels."""
    bands = np.dstack([cube[band].to_numpy() for band in BANDS]).astype(np.float64)
    inputs = [bands]
    for size in (3, 9):
        mean, square = (uniform_filter(each, (size, size, 1)) for each in (bands, bands**2))
        inputs += [mean, np.sqrt((square - mean**2).clip(0))]
    return np.dstack(inputs)


def peer(cube, training, scored):
    """The scored pixels' probabilities from a forest with texture, averaged over 5 x 5."""
    inputs, samples = with_texture(cube), training.samples
    forest = RandomForestClassifier(100, random_state=0)
    forest.fit(inputs[samples.rows, samples.columns], samples.classes)
    near = binary_dilation(scored, np.ones((5, 5)))
    shares = np.zeros((*scored.shape, forest.n_classes_))
    shares[near] = forest.predict_proba(inputs[near])
    as_drawn = smoothed(shares, 5)[scored]
    shares *= training.class_counts / np.bincount(samples.classes)
    shares[near] /= shares[near].sum(axis=-1, keepdims=True)
    return as_drawn, smoothed(shares, 5)[scored]


def forest_in_context(shares, forest, samples, windows):
    """stormgrid's windows and calibration. Out-of-bag votes stand in for the samples' own."""
    shares = shares.copy()
    shares[samples.rows, samples.columns] = forest.oob_decision_function_
    logs = np.concatenate([np.log(smoothed(shares, size) + 1e-3) for size in windows], axis=-1)
    return logs, logs[samples.rows, samples.columns]


def on_raleigh():
    cube, truth, known = raleigh()
    labels = truth.where(known)
    model = stormgrid.train(cube, labels)
    training, features, bands = samples_of(
        cube, RasterLabels(ArrayRaster(labels, "labels"), "labels")
    )
    samples, scored = training.samples, ~known & truth.notnull().to_numpy()
    expected = truth.to_numpy()[scored].astype(int) - 1
    print(f"Raleigh, on the held-out half; windows {model.context.windows}")
    for name, context in (("network, per pixel", False), ("network, defaults", True)):
        found = stormgrid.classify(cube, model, context=context, probabilities=True).probability
        report(name, np.moveaxis(found.to_numpy(), 0, -1)[scored], expected)

    plain = stormgrid.train(cube, labels, texture=False)
    found = stormgrid.classify(cube, plain, probabilities=True).probability
    report("network, without texture", np.moveaxis(found.to_numpy(), 0, -1)[scored], expected)
    as_drawn, with_priors = peer(cube, training, scored)
    report("forest with texture, 5 x 5, samples' priors", as_drawn, expected)
    report("forest with texture, 5 x 5, labels' priors", with_priors, expected)

    weights = (training.class_counts / np.bincount(samples.classes))[samples.classes]
    forest = RandomForestClassifier(100, oob_score=True, random_state=0).fit(
        samples.values, samples.classes
    )
    pixels = np.column_stack([cube[band].to_numpy().ravel() for band in BANDS])
    shares = forest.predict_proba(pixels).reshape(*truth.shape, -1)
    # Rare classes were topped up, so the forest too gets the labels' shares back as its priors.
    corrected = shares * training.class_counts / np.bincount(samples.classes)
    corrected /= corrected.sum(axis=-1, keepdims=True)
    report("forest, per pixel", corrected[scored], expected)
    for size in (5, 7):
        report(
            f"forest, averaged over {size} x {size}", smoothed(corrected, size)[scored], expected
        )
    logs, own = forest_in_context(shares, forest, samples, model.context.windows)
    calibration = LogisticRegression(C=0.1, max_iter=1000).fit(
        own, samples.classes, weights / weights.mean()
    )
    report(
        "forest, with the same windows and calibration",
        calibration.predict_proba(logs[scored]),
        expected,
    )

    classifier, window = Classifier.compile(model, features), whole(features.grid)
    seconds = best_seconds(
        {
            "forest": lambda: forest.predict_proba(pixels),
            "network": lambda: classifier(window, window, bands),
        },
        rounds=4,
    )
    speeds = ", ".join(
        f"{name} {len(pixels) / time / 1e6:.2f} Mpx/s" for name, time in seconds.items()
    )
    print(speeds, verdict(seconds["forest"] / seconds["network"], 100))


def on_chiapas():
    stack = rioxarray.open_rasterio(DATA / "chiapas/LE70220491999322EDC01_stack.gtif")
    cube = stack[:6].assign_coords(band=list(BANDS)).to_dataset("band")
    polygons = DATA / "chiapas/training_data.shp"
    accuracy = stormgrid.train(cube, polygons, column="class").accuracy
    samples = samples_of(cube, open_labels(polygons, "class"))[0].samples
    folds = split(samples)
    splits = PredefinedSplit(folds.of_sample)
    forest = cross_val_predict(
        RandomForestClassifier(100, random_state=0), samples.values, samples.classes, cv=splits
    )
    print(
        f"Chiapas, whole polygons held out: network {accuracy['overall_accuracy']:.1%}, per pixel "
        f"{accuracy['per_pixel']['overall_accuracy']:.1%}, "
        f"forest {(forest == samples.classes)[folds.apart(samples)].mean():.1%}, "
        f"commonest class {accuracy['majority_baseline']:.1%}"
    )


def on_few_labels(seeds=range(10, 16)):
    """Seeds under 10 guided the design, so they are not scored."""
    for name, draw in CASES.items():
        scores = np.array([few_label_scores(draw(seed)) for seed in seeds])
        (network, plain, forest), lead = scores.mean(axis=0), scores[:, 0] - scores[:, 2]
        print(
            f"{name}: network {network:.1%}, without texture {plain:.1%}, forest {forest:.1%}, "
            f"lead {100 * lead.mean():.1f} +- {100 * lead.std(ddof=1) / len(lead) ** 0.5:.1f}"
        )


def few_label_scores(case):
    cube, polygons, scored = case.cube, case.training, case.truth > 0
    models = (stormgrid.train(cube, polygons, column="label", texture=t) for t in (True, False))
    mapped = [stormgrid.classify(cube, model).land_use.to_numpy()[scored] for model in models]
    training = samples_of(cube, open_labels(polygons, "label"))[0]
    mapped.append(np.take(training.legend.labels, peer(cube, training, scored)[1].argmax(axis=1)))
    return [(each == case.truth[scored]).mean() for each in mapped]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        on_raleigh()
        on_chiapas()
        on_few_labels()
