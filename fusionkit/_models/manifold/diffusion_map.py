"""Diffusion coordinates, as a step before clustering."""

from dataclasses import field
from typing import Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from fusionkit._graphs.space import Space
from fusionkit._models.estimator import estimator, set_by_fit
from fusionkit._models.manifold.walk import walk_spectrum, walk_weights
from fusionkit._utils.estimator_input import TableEstimator, read_rows
from fusionkit._utils.types import Floats, TableLike
from fusionkit._utils.validation import check_integer, check_number

#: How many eigenvalues below 1 the automatic time and dimension look at.
_N_CANDIDATES = 20
#: As a share of the fastest decay. Without it, one detached group would hide all the other structure.
#: The section ``diffusion_ablations`` of benchmarks/models.py shows what it earns.
RATE_FLOOR = 0.01
_DECAY_AFTER_GAP = 3.0
_LEAST_WEIGHT = 0.1


def _automatic_time(values: Floats) -> int:
    """Return the number of steps after which the first eigenvalue past the widest gap fades to ``exp(-3)``.

    Gaps are the ratios of successive rates of decay, ``-log(values)``.
    """
    rates = -np.log(values[values > 0])
    if len(rates) < 2 or rates[-1] <= 0:
        return 1
    past_gap = 1 + np.diff(np.log(rates + RATE_FLOOR * rates[-1])).argmax()
    return max(1, round(_DECAY_AFTER_GAP / rates[past_gap]))


@estimator
class DiffusionMap(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TableEstimator):
    """Embed rows so that distance reflects how slowly a random walk passes between them.

    The kernel is ``K_ij = exp(-||x_i - x_j||^2 / (s_i s_j))`` where either row is among the other's
    neighbours, and 0 elsewhere. With ``k = K.sum(axis=1)``, the walk steps from i to j with a probability
    proportional to ``K_ij / k_j ** alpha``. Coordinate l is ``lambda_l ** t * psi_l``, for the walk's
    eigenvalues and right eigenvectors without the constant one (Coifman and Lafon 2006).

    Parameters
    ----------
    n_components : int, optional
        By default, those of the leading coordinates that keep a tenth of the first one's weight.
    n_neighbors : int, default 10
        Neighbours per row. Ties are included, and identical rows count once.
    bandwidth : float, default 1.0
        ``s_i`` is this times the median distance from row i to its neighbours.
    alpha : float, default 0.5
        From 0, which lets the sampling density steer the walk, to 1, which removes it.
    diffusion_time : int, optional
        The number of steps ``t``. By default, the time at which the first coordinate past the widest gap
        in the spectrum has faded to ``exp(-3)``.

    Attributes
    ----------
    embedding_ : ndarray of shape (n, n_components)
        The coordinates of the fitted rows.
    eigenvalues_ : ndarray of shape (n_components,)
        In falling order. Each connected component of the kernel but the first gives a 1.
    n_components_, diffusion_time_ : int
        As given or chosen.

    References
    ----------
    - Coifman and Lafon (2006). Diffusion maps.
    - After Zelnik-Manor and Perona (2005), for the local scales.

    Examples
    --------
    >>> import fusionkit as fk
    >>> from sklearn.datasets import make_circles
    >>> X, ring = make_circles(300, noise=0.03, factor=0.4, random_state=0)
    >>> first = fk.DiffusionMap().fit_transform(X)[:, 0]
    >>> bool(((first > 0) == (first[0] > 0)).tolist() == (ring == ring[0]).tolist())
    True
    """

    n_components: int | None = field(default=None, kw_only=False)
    n_neighbors: int = 10
    bandwidth: float = 1.0
    alpha: float = 0.5
    diffusion_time: int | None = None

    embedding_: Floats = set_by_fit()
    eigenvalues_: Floats = set_by_fit()
    n_components_: int = set_by_fit()
    diffusion_time_: int = set_by_fit()

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Embed the rows of ``X``. ``y`` is ignored."""
        n_neighbors = check_integer("n_neighbors", self.n_neighbors, low=1)
        bandwidth = check_number("bandwidth", self.bandwidth, low=0, open_low=True)
        alpha = check_number("alpha", self.alpha, low=0, high=1)
        count = None if self.n_components is None else check_integer("n_components", self.n_components, low=1)
        if self.diffusion_time is not None:
            check_integer("diffusion_time", self.diffusion_time, low=1)
        rows, least = read_rows(self, X, reset=True).values, count or 1
        space = Space(rows, n_neighbors=n_neighbors)
        if space.n_sites <= least:
            raise ValueError(
                f"n_components={least} needs at least {least + 1} distinct rows, but X has "
                f"{space.n_sites} (n_samples={len(rows)})."
            )
        weights, scales, self._factors = walk_weights(space, n_neighbors, bandwidth, alpha)
        values, vectors = walk_spectrum(weights, max(least, _N_CANDIDATES))
        self.diffusion_time_ = self.diffusion_time or _automatic_time(
            values[: np.sum(values == 1) + _N_CANDIDATES]
        )
        powers = values**self.diffusion_time_
        count = count or max(int(np.sum((values > 0) & (powers >= _LEAST_WEIGHT * powers[0]))), 1)
        self.n_components_ = self._n_features_out = count
        self.eigenvalues_ = values[:count]
        self._distinct_rows, self._scales = rows[space.first_row], space.unit * scales
        self._one_step_short = (vectors * values ** (self.diffusion_time_ - 1))[:, :count]
        self.embedding_ = (self._one_step_short * self.eigenvalues_)[space.site_of]
        return self

    def fit_transform(self, X: TableLike, y: object = None) -> Floats:
        """Fit, and return a copy of ``embedding_``."""
        return self.fit(X).embedding_.copy()

    def transform(self, X: TableLike) -> Floats:
        """Return the coordinates of new rows, by one step of the walk onto their nearest fitted rows.

        That is the Nystrom extension. A fitted row gets its own coordinates back.
        """
        rows, n = read_rows(self, X, reset=False).values, len(self._distinct_rows)
        space = Space(np.vstack([self._distinct_rows, rows]))
        space.is_exact = True  # the approximate search finds only one neighbour outside a group
        fitted_at = np.full(space.n_sites, -1)
        fitted_at[space.site_of[:n]] = np.arange(n)
        places = self._one_step_short[fitted_at] * self.eigenvalues_
        if len(new := np.flatnonzero(fitted_at < 0)):
            found, distances = space.nearest(new, min(self.n_neighbors, n), np.sign(fitted_at + 1))
            found, scales = fitted_at[found], self.bandwidth * np.median(distances, axis=1, keepdims=True)
            exponents = (distances / scales) * (space.unit * distances / self._scales[found])
            chances = softmax(np.log(self._factors[found]) - exponents, axis=1)
            places[new] = np.einsum("ij,ijk->ik", chances, self._one_step_short[found])
        return places[space.site_of[n:]]
