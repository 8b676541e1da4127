"""What the rules that minimise a loss earn, and how a quantile regression grows with its rows."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from common import print_table, raced, run_sections, timed
from extensions import groups, with_holes, with_wrong_cells

import fusionkit as fk
from fusionkit._fitting import binding, douglas_rachford, minimize


def _fits(n=1500):
    """Fits at one gamma, by name."""
    rng = np.random.default_rng(0)
    X, truth, means = groups(rng, n)
    graph = fk.Graph(n, fk.build_graph(X, n_neighbors=6, kind="knn+mst").edges)
    wrong, counts = with_wrong_cells(rng, X), rng.poisson(np.exp(means / 2))
    with_gaps = with_holes(rng, counts)
    far = np.vstack([wrong[1:], np.full(X.shape[1], 1e8)])
    return {
        "Huber": lambda: fk.cluster(wrong, gamma=0.3, graph=graph, loss="huber"),
        "multinomial": lambda: fk.cluster(with_gaps, gamma=1.0, graph=graph, loss="multinomial"),
        "absolute": lambda: fk.cluster(wrong[:300], loss="absolute"),
        "a far row": lambda: fk.cluster(far, gamma=0.6, graph=graph, loss="absolute", max_iter=2000),
        "supervised": lambda: fk.SupervisedClustering(gamma=1.0).fit(X[:300], 1.0 * truth[:300]),
    }


def rules(_):
    """The time of a fit without one rule, over its time with all."""
    fits, splitting = _fits(), douglas_rachford.DouglasRachford
    removals = {
        "no curvature on a linear tail": (
            "Huber",
            (binding.EntrywiseLoss, "local_curvature", binding.EntrywiseLoss.curvature),
        ),
        "splitting for the multinomial": ("multinomial", (binding._MultinomialOfData, "has_valleys", False)),
        "Anderson's mixing": ("absolute", (douglas_rachford, "_RIDGE", 1e30)),
        "loose ties for far rows": ("a far row", (splitting, "_nearness", lambda *_: np.ones(1))),
        "descent if the Hessian is diagonal": ("supervised", (minimize, "_MILD_CONDITION", 0)),
    }

    def row(rule, name, patch):
        def without():
            with mock.patch.object(*patch), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fits[name]()

        fits[name]()  # loads the kernels
        seconds = raced({"with": fits[name], "without": without}, 1.0)
        return rule, name, seconds["without"] / seconds["with"]

    print_table(["rule", "fit", "time without it"], (row(rule, *each) for rule, each in removals.items()))


def quantile(_):
    """Seconds of a regression of the 0.9 quantile on 50 levels, as its rows grow tenfold."""

    def seconds(n, gamma):
        rng = np.random.default_rng(0)
        X, site = rng.normal(size=(n, 4)), rng.integers(0, 50, n)
        y = X @ [1, 1, -1, -1] + site % 3 + rng.standard_t(3, n)
        frame = pd.DataFrame(X).add_prefix("x").assign(site=pd.Categorical(site))
        time, model = timed(lambda: fk.FusedGLM(loss=fk.losses.Quantile(0.9), gamma=gamma).fit(frame, y))
        assert model.converged_
        return time

    times = {gamma: (seconds(10_000, gamma), seconds(100_000, gamma)) for gamma in (1.0, None)}
    rows = [(gamma or "chosen", few, many, many / few) for gamma, (few, many) in times.items()]
    print_table(["gamma", "10,000 rows", "100,000 rows", "ratio"], rows)


if __name__ == "__main__":
    run_sections(__doc__, [rules, quantile])
