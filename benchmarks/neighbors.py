"""Where the approximate search for neighbours should start: the default graph, built both ways."""

import time
from unittest.mock import patch

import numpy as np
from common import print_table, run_sections
from growth import gaussian_blobs, holed_blobs
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

import fusionkit as fk
from fusionkit._graphs import space

SIZES = (2500, 5000, 10_000, 20_000)


def _patches(n, side):
    patches = extract_patches_2d(load_sample_image("china.jpg"), (side, side), max_patches=n, random_state=0)
    return patches.reshape(n, -1) + 1.0


def _noise(n, p):
    return np.random.default_rng(0).normal(size=(n, p))


CASES = {
    "patches of a photograph, 12 columns": (lambda n: _patches(n, 2), "euclidean"),
    "patches, 48 columns": (lambda n: _patches(n, 4), "euclidean"),
    "blobs, 12 columns": (lambda n: gaussian_blobs(n, 12)[0], "euclidean"),
    "blobs, 20 columns": (lambda n: gaussian_blobs(n, 20)[0], "euclidean"),
    "blobs, 50 columns": (lambda n: gaussian_blobs(n, 50)[0], "euclidean"),
    "noise, 12 columns": (lambda n: _noise(n, 12), "euclidean"),
    "noise, 50 columns": (lambda n: _noise(n, 50), "euclidean"),
    "blobs, 20 columns, 10% holes": (lambda n: holed_blobs(n)[0], "euclidean"),
    "blobs, 20 columns, Manhattan": (lambda n: gaussian_blobs(n, 20)[0], "manhattan"),
    "blobs, 20 columns, cosine": (lambda n: gaussian_blobs(n, 20)[0], "cosine"),
}


def _cpu_seconds(X, metric, exact_up_to):
    with patch.object(space, "EXACT_UP_TO_ROWS", exact_up_to):
        start = time.process_time()
        fk.build_graph(X, kind="default", metric=metric)
        return time.process_time() - start


def exact_against_approximate(_):
    """The CPU time of the exact graph over that of the approximate one, until it is more than 2."""

    def row(name, make, metric):
        ratios = []
        for n in SIZES:
            if max(ratios, default=0) <= 2:
                X = make(n)
                # The first of two runs may compile.
                exact, approximate = (
                    min(_cpu_seconds(X, metric, up_to) for _ in range(2)) for up_to in (n, 0)
                )
                ratios.append(exact / approximate)
        return name, *ratios, *[""] * (len(SIZES) - len(ratios))

    print_table(["rows", *(f"{n:,}" for n in SIZES)], (row(name, *case) for name, case in CASES.items()))


if __name__ == "__main__":
    run_sections(__doc__, [exact_against_approximate])
