"""What each part of the default graph earns: the mean ARI on real data without it. Needs --data."""

import itertools
import warnings
from unittest.mock import patch

import numpy as np
from accuracy_panels import known_groups, panel_files
from common import print_table, run_sections
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._graphs import embedding, pipeline, weights

#: For each part, the name that is replaced to take it out.
PARTS = {
    "as it is": (pipeline, "_ONE_SIDED", pipeline._ONE_SIDED),
    "one-sided links in full": (pipeline, "_ONE_SIDED", 1.0),
    "no correction for density or degree": (weights, "by_density", lambda _, values, __: values),
    "no correction for density": (weights, "_THINNEST", 1.0),
    "noisy components in full": (embedding, "noise_edge", lambda *_: 0.0),
    "strong components not levelled": (embedding, "_LEVELLED_SHARE", 1e9),
    "rows not drawn toward a sphere": (embedding, "_MOST_POWER", 0.0),
}


def scores(verb, X, mode, references):
    """The ARI against the closest reference, with the count given and without."""
    counts = [len(set(references[0]) - {-1}) if place == mode else None for place in (0, 1)]
    fits = verb(X, counts[0] if verb is fk.cluster else counts), verb(X)
    return [
        max(adjusted_rand_score(y[y >= 0], fit.mode_labels[mode][y >= 0]) for y in references) for fit in fits
    ]


def parts(folder):
    """Each pair of columns has the count given, and none."""
    panel = [np.load(file) for file in panel_files(folder, "*")]
    families = {"panel": [(fk.cluster, t["X"].astype(float), 0, t["labels"].astype(int) - 1) for t in panel]}
    for _, X, mode, truth in known_groups(folder):
        families.setdefault(("rows", "columns")[mode], []).append((fk.bicluster, X, mode, [truth]))

    def row(name, change):
        with patch.object(*change):
            means = [np.mean([scores(*case) for case in cases], axis=0) for cases in families.values()]
        return name, *np.ravel(means)

    header = [f"{family}, {given}" for family in families for given in ("k given", "no k")]
    print_table(["graph", *header], itertools.starmap(row, PARTS.items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, [parts])
