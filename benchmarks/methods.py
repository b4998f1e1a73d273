"""Every method on Raleigh's held-out blocks, and maximum likelihood beside scikit-learn's."""

import warnings
from functools import partial

import dask
import numpy as np
from forest import samples_of
from harness import best_seconds, verdict
from intervals import held_out_blocks
from real_data import BANDS, TO_NLCD, raleigh
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from threadpoolctl import threadpool_limits

import stormgrid
from stormgrid.grid.windows import whole
from stormgrid.io.xarray import ArrayRaster
from stormgrid.landuse.classifiers.gaussian import SUPERVISED, UNSUPERVISED
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.labels import RasterLabels


def block_loads(land_use, blocks):
    return stormgrid.watershed_totals(
        stormgrid.estimate_loads(land_use, "nlcd", 1170, classes=TO_NLCD), blocks
    ).TSS_kg


def main():
    cube, truth, known = raleigh()
    labels = truth.where(known)
    scored = ~known & truth.notnull().to_numpy()
    blocks = held_out_blocks(cube, known, 32)
    training, features, bands = samples_of(
        cube, RasterLabels(ArrayRaster(labels, "labels"), "labels")
    )
    true, classify, window = block_loads(truth, blocks), {}, whole(features.grid)
    print(f"{'':20}{'per pixel: accuracy, load error, Mpx/s':>40}{'with context':>26}")
    for method in ("bayes_net", *SUPERVISED, *UNSUPERVISED):
        model, line = stormgrid.train(cube, labels, method=method, clusters=20), f"{method:34}"
        for own in (model, model.per_pixel())[::-1]:
            mapped = stormgrid.classify(cube, own).land_use.load()
            run = partial(Classifier.compile(own, features), window, window, bands)
            classify.setdefault(method, run)
            error = np.abs(block_loads(mapped, blocks) - true).sum() / true.sum()
            speed = truth.size / best_seconds({0: run})[0] / 1e6
            line += f"{(mapped == truth).to_numpy()[scored].mean():10.1%}{error:8.0%}{speed:8.0f}"
        print(line)

    priors = training.class_counts / training.class_counts.sum()
    peer = QuadraticDiscriminantAnalysis(priors=priors).fit(
        training.samples.values, training.samples.classes
    )
    pixels = np.column_stack([bands[band].ravel() for band in BANDS])
    ours = classify["maximum_likelihood"]
    seconds = best_seconds({"ours": ours, "peer": partial(peer.predict, pixels)})
    agreement = (ours().classes.ravel() == peer.predict(pixels)).mean()
    print(
        f"beside the quadratic discriminant: {agreement:.3%} agree, "
        f"{verdict(seconds['peer'] / seconds['ours'], 3)}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        main()
