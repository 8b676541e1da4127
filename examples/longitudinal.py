"""
Biclustering curves at irregular times
======================================

Twelve markers are measured on 45 simulated patients, at 4 to 9 visits of their own. Each cell of the table
is a curve with four spline coefficients, and :func:`~fusionkit.fuse` fuses the patients and the markers of
that array. The problem is that of Weaver et al. (2024). Given the counts, it finds the groups about as well
as Ward's method on interpolated curves, and also fits a curve to each block. Left to choose, it does a little
worse. The squares are scaled by the variance of the noise, since the choice takes them for a likelihood.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import BSpline
from sklearn.cluster import AgglomerativeClustering
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk

course, family, grid = np.arange(45) % 3, np.arange(12) % 2, np.linspace(0, 1, 25)
spline = BSpline([0, 0, 0, 0.5, 1, 1, 1], np.eye(4), 2)


def true_curves(t):
    """By course of the disease, family of the marker, and time."""
    return np.array([[2 * t, np.sin(np.pi * t)], [2 * np.sin(np.pi * t), 1 - t], [np.exp(-3 * t), 2 * t**2]])


class Curves:
    """Squared errors at each patient's own times. A roughness penalty bridges the stretches with no visit."""

    def __init__(self, times, values, smoothing=0.3):
        bases, steps = [spline(t) for t in times], np.diff(np.eye(4), axis=0)
        self.grams = np.array([basis.T @ basis + smoothing * steps.T @ steps for basis in bases])
        self.moments = np.array([y @ basis for y, basis in zip(values, bases, strict=True)])
        self.alone = self.moments @ np.linalg.inv(self.grams)  # patient, marker, coefficient

    def value(self, U):
        return np.sum((U - self.alone) * self.gradient(U)) / 2

    def gradient(self, U):
        return (U @ self.grams - self.moments) / 0.7**2


scores = {"fuse": [], "fuse, no counts given": [], "interpolation and Ward": []}
for seed in range(5):
    rng = np.random.default_rng(seed)
    times = [np.sort(rng.random(rng.integers(4, 10))) for _ in course]
    values = [rng.normal(true_curves(t)[kind, family], 0.7) for t, kind in zip(times, course, strict=True)]

    curves = Curves(times, values)
    fit, chosen = (fk.fuse(curves, curves.alone, n_clusters=k, modes=(0, 1)) for k in [(3, 2), None])

    T = np.array([[np.interp(grid, t, y) for y in rows] for t, rows in zip(times, values, strict=True)])
    tables = [(3, T.reshape(45, -1)), (2, T.swapaxes(0, 1).reshape(12, -1))]
    ward = [AgglomerativeClustering(k).fit_predict(table) for k, table in tables]
    for aris, labels in zip(scores.values(), [fit.mode_labels, chosen.mode_labels, ward], strict=True):
        aris.append(list(map(adjusted_rand_score, (course, family), labels)))

for name, aris in scores.items():
    print(
        "{}: mean ARI of 5 draws {:.2f} for patients, {:.2f} for markers".format(name, *np.mean(aris, axis=0))
    )

n_courses, n_families, _ = fit.n_clusters
fig, axes = plt.subplots(
    n_families, n_courses, figsize=(10, 5), sharex=True, sharey=True, squeeze=False, layout="constrained"
)
for (column, row), ax in np.ndenumerate(axes):
    for patient in np.flatnonzero(fit.row_labels == row):
        ax.plot(times[patient], values[patient][fit.column_labels == column].T, ".", color="0.7", ms=2)
    ax.plot(grid, spline(grid) @ fit.centers[row, column], lw=2)
    ax.set_title(f"patients {row}, markers {column}")
fig.supxlabel("time")
plt.show()
