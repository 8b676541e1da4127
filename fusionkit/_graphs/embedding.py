"""Where the neighbours of wide rows are sought.

In many columns, noise and a few strong factors make up most of each distance, and the rows nearest the
centre are everyone's neighbours (*hubs*, after Radovanovic, Nanopoulos and Ivanovic 2010).
"""

import numpy as np
from scipy import linalg

from fusionkit._graphs.space import distinct_rows
from fusionkit._graphs.tucker import WILD_REACH, centred, noise_edge
from fusionkit._utils.types import Floats

#: Rows with more columns are embedded in at most this many.
WIDE = 50
#: Components above this share of the first are nearly levelled, and weaker ones keep their proportions.
_LEVELLED_SHARE = 0.25
_HUBLESS_DIMENSION = 3.0


def embedded(points: Floats) -> Floats:
    """The leading principal components of the distinct rows, levelled, and drawn toward a sphere."""
    first_row, site_of = distinct_rows(points)
    if points.shape[1] <= WIDE or len(first_row) <= 2 * _HUBLESS_DIMENSION:
        return points
    scores, strengths, signal = _components(points[first_row])
    axes = signal * strengths / (strengths + _LEVELLED_SHARE * strengths[0]) ** 0.75
    rows = scores * axes
    dimension = np.sum(axes**2) ** 2 / np.sum(axes**4)
    # A power of the radius keeps apart what lies along one ray, which the cosine distance would not.
    radii = np.linalg.norm(rows, axis=1, keepdims=True)
    power = np.clip(1 - _HUBLESS_DIMENSION / dimension, 0, 0.75)
    return (rows / np.maximum(radii, 1e-3 * radii.mean()) ** power)[site_of]


def _components(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Left singular vectors and values, and how surely each stands above noise."""
    rows = centred(rows, (0,), WILD_REACH)[0]
    rows -= rows.mean(axis=0)
    is_tall = len(rows) > rows.shape[1]
    squares, vectors = linalg.eigh(rows.T @ rows if is_tall else rows @ rows.T, driver="evd")
    values = np.sqrt(np.maximum(squares[::-1], 0))
    count = np.count_nonzero(values[:WIDE] > 1e-7 * values[0])  # the rest is round-off
    strengths, vectors = values[:count], vectors[:, : -count - 1 : -1]
    scores = rows @ vectors / strengths if is_tall else vectors
    return scores, strengths, 1 / (1 + (noise_edge(values, rows.shape) / strengths) ** 8)
