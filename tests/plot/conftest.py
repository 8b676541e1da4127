import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from small_data import checkerboard

import fusionkit as fk


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")
    yield
    plt.close("all")


def graph_of(groups):
    """Strong edges within groups, weaker ones between, and the weakest for the group -1."""
    edges = np.transpose(np.triu_indices(len(groups), 1))
    low, high = np.sort(groups[edges]).T
    weights = np.where(low < 0, 1e-6 * (1 + (high == 1)), np.where(low == high, 1.0, 1e-3 / (1 + high) ** 2))
    return fk.Graph(len(groups), edges, weights)


@pytest.fixture(scope="session")
def board_with_outlier():
    """A shuffled checkerboard with a hole and awkward names, and a biclustering in which r3 fuses last."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(checkerboard()).rename(index="r{}".format, columns="c{}".format)
    frame.iloc[5, 5] = np.nan
    names = {"r0": "=1+1", "r1": 'say "é", twice', "r2": "-3", "r4": "@home", "r6": "<i>&amp;"}
    frame = frame.rename(index=names, columns={"c0": "</script><b>", "c1": "$x_$ %{z}"})
    rows, columns = rng.permutation(16), rng.permutation(15)
    frame = frame.iloc[rows, columns]
    graphs = graph_of(np.where(rows == 3, -1, rows // 8)), graph_of(columns // 5)
    return frame, fk.bicluster(frame, (2, 3), graph=graphs)
