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


def embedded(points: Floats, new_rows: Floats | None = None) -> Floats:
    """Return the rows' leading principal components, levelled, and drawn toward a sphere.

    Any ``new_rows`` follow the ``points`` in the result, and have no say in the components.
    """
    new_rows = points[:0] if new_rows is None else new_rows
    first_row, site_of = distinct_rows(points)
    if points.shape[1] <= WIDE or len(first_row) <= 2 * _HUBLESS_DIMENSION:
        return np.vstack([points, new_rows]) if len(new_rows) else points
    scores, strengths, signal = _components(points[first_row], new_rows)
    axes = signal * strengths / (strengths + _LEVELLED_SHARE * strengths[0]) ** 0.75
    rows = scores * axes
    dimension = np.sum(axes**2) ** 2 / np.sum(axes**4)
    # A power of the radius keeps apart what lies along one ray, which the cosine distance would not.
    radii = np.linalg.norm(rows, axis=1, keepdims=True)
    power = np.clip(1 - _HUBLESS_DIMENSION / dimension, 0, 0.75)
    rows /= np.maximum(radii, 1e-3 * radii[: len(first_row)].mean()) ** power
    return rows[np.r_[site_of, len(first_row) : len(rows)]]


def _components(points: Floats, new_rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Return left singular vectors (extended to ``new_rows``), values, and how surely each is above noise."""
    rows, unit = centred(points, (0,), WILD_REACH)
    if len(new_rows):
        new_rows = np.clip((new_rows - np.median(points, axis=0)) / unit, -WILD_REACH, WILD_REACH)
        new_rows -= rows.mean(axis=0)
    rows -= rows.mean(axis=0)
    is_tall = len(rows) > rows.shape[1]
    squares, vectors = linalg.eigh(rows.T @ rows if is_tall else rows @ rows.T, driver="evd")
    values = np.sqrt(np.maximum(squares[::-1], 0))
    count = np.count_nonzero(values[:WIDE] > 1e-7 * values[0])  # the rest is round-off
    strengths, vectors = values[:count], vectors[:, : -count - 1 : -1]
    scores = rows @ vectors / strengths if is_tall else vectors
    scores = np.vstack([scores, np.linalg.multi_dot([new_rows, rows.T, scores]) / strengths**2])
    return scores, strengths, 1 / (1 + (noise_edge(values, rows.shape) / strengths) ** 8)
