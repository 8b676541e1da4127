"""Diffusion coordinates, as a step before clustering."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, splu
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags

from fusionkit._graphs.tiles import Tiles
from fusionkit._models.axes import with_fixed_signs
from fusionkit._utils.estimator_input import read_rows, with_input_tags
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_integer, check_number

_BLOCK_ENTRIES = 2_000_000
#: Distances this close count as tied, so that rounding never decides who is a neighbour.
_TIE = 1 + 1e-7
#: How many eigenvalues the automatic rules look at, beyond those equal to 1.
N_CANDIDATES = 20
_DENSE_UP_TO = 400
_LANCZOS_RESTARTS = 30
_SHIFT = 1e-9
_RATE_FLOOR = 0.02
_DECAY_AFTER_GAP = 3.0
_LEAST_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Kernel:
    """``exp(-d^2 / (s_i s_j))`` where either row lies within the other's reach, and 0 elsewhere.

    A row's reach is the distance to the last of its ``n_neighbors`` neighbours among the distinct fitted
    rows (``sites``), and its scale ``s`` is ``bandwidth`` times the median of those distances.
    """

    centre: Floats
    unit: float
    sites: Floats
    reaches: Floats
    scales: Floats
    n_neighbors: int
    bandwidth: float

    @classmethod
    def of(cls, distinct: Floats, n_neighbors: int, bandwidth: float) -> "Kernel":
        """The kernel of at least two ``distinct`` rows."""
        centre = np.median(distinct, axis=0)
        unit = float(np.abs(distinct - centre).max())
        sites, n_neighbors = (distinct - centre) / unit, min(n_neighbors, len(distinct) - 1)
        reaches, scales = _neighborhoods(Tiles(sites), sites, n_neighbors)
        return cls(centre, unit, sites, reaches, bandwidth * scales, n_neighbors, bandwidth)

    def among_sites(self) -> sparse.csr_array:
        """The symmetric matrix of the kernel."""
        matrix = self._exponents(Tiles(self.sites), self.sites, self.reaches, self.scales)
        matrix.data = np.exp(-matrix.data)
        matrix = matrix.maximum(matrix.T)
        matrix.eliminate_zeros()
        return matrix

    def to_sites(self, rows: Floats) -> sparse.csr_array:
        """The kernel from ``rows`` to the sites, scaled to a peak of 1 in each row lest it underflow."""
        rows = np.clip((rows - self.centre) / self.unit, -1e100, 1e100)
        tiles = Tiles(self.sites)
        reaches, scales = _neighborhoods(tiles, rows, self.n_neighbors)
        matrix = self._exponents(tiles, rows, reaches, self.bandwidth * scales)
        least = np.minimum.reduceat(matrix.data, matrix.indptr[:-1])
        matrix.data = np.exp(np.repeat(least, np.diff(matrix.indptr)) - matrix.data)
        return matrix

    def _exponents(self, tiles: Tiles, rows: Floats, reaches: Floats, scales: Floats) -> sparse.csr_array:
        limits, site_limits = (reaches * _TIE) ** 2, (self.reaches * _TIE) ** 2
        heads, tails = tiles.screened_pairs(rows, limits, site_limits)
        squares = _squared_distances(rows, heads, self.sites, tails)
        kept = squares <= np.maximum(limits[heads], site_limits[tails])
        exponents = squares / np.maximum(scales[heads] * self.scales[tails], np.finfo(float).tiny)
        return sparse.csr_array((exponents[kept], (heads[kept], tails[kept])), (len(rows), len(self.sites)))


def _neighborhoods(tiles: Tiles, rows: Floats, n_neighbors: int) -> tuple[Floats, Floats]:
    """The last and the median distance to the neighbours. The nearest site stands for the row itself."""
    distances = np.sqrt(tiles.nearest(rows, n_neighbors + 1)[1][:, 1:])
    return distances[:, -1], np.median(distances, axis=1)


def _squared_distances(rows: Floats, heads: Ints, sites: Floats, tails: Ints) -> Floats:
    squares, size = np.empty(len(heads)), 1 + _BLOCK_ENTRIES // rows.shape[1]
    for start in range(0, len(heads), size):
        part = slice(start, start + size)
        differences = rows[heads[part]] - sites[tails[part]]
        squares[part] = np.einsum("ij,ij->i", differences, differences)
    return squares


def affinity_of(kernel: sparse.csr_array, copies: Ints, alpha: float) -> tuple[sparse.csr_array, Floats]:
    """The kernel of sites with ``copies`` rows each, over a power of the density; and each site's factor."""
    pull = copies / (kernel @ copies) ** alpha
    return sparse.diags_array(pull) @ kernel @ sparse.diags_array(pull), pull


def walk_spectrum(affinity: sparse.csr_array, count: int | None) -> tuple[Floats, Floats]:
    """The leading eigenvalues and right eigenvectors of the walk, without the constant one.

    The vectors have unit variance under the stationary distribution. With ``count=None`` there is one for
    each connected component but the first, and ``N_CANDIDATES`` more.
    """
    degrees = affinity.sum(axis=1)
    n, roots = len(degrees), np.sqrt(degrees / degrees.sum())
    scaling = sparse.diags_array(degrees**-0.5)
    symmetric = (scaling @ affinity @ scaling).tocsr()
    # Lanczos misses copies of a repeated eigenvalue, so those of the components are set aside.
    n_parts, parts = connected_components(affinity, directed=False)
    masses = np.sqrt(np.bincount(parts, roots**2))
    known = sparse.csr_array((roots / masses[parts], (np.arange(n), parts)))
    count = min(n_parts - 1 + N_CANDIDATES if count is None else count, n - 1)
    # Indexing keeps these exactly constant on each component, where rounding would pass for structure.
    contrasts = (linalg.null_space(masses[None, :])[:, :count] / masses[:, None])[parts]
    values, vectors = _leading_pairs(symmetric, known, count - contrasts.shape[1])
    values = np.concatenate([np.ones(contrasts.shape[1]), np.minimum(values, 1.0)])
    return values, with_fixed_signs(np.hstack([contrasts, vectors / roots[:, None]]))


def _leading_pairs(matrix: sparse.csr_array, known: sparse.csr_array, count: int) -> tuple[Floats, Floats]:
    """The largest eigenpairs that are orthogonal to the columns of ``known``, whose eigenvalue is 1."""
    n = matrix.shape[0]
    if count == 0:
        return np.zeros(0), np.zeros((n, 0))
    if n <= max(_DENSE_UP_TO, 4 * count):
        values, vectors = np.linalg.eigh((matrix - 3 * known @ known.T).toarray())
        return values[::-1][:count], vectors[:, ::-1][:, :count]

    def project(vector: Floats) -> Floats:
        return vector - known @ (known.T @ vector)

    options = {
        "k": count,
        "which": "LA",
        "v0": project(np.random.default_rng(0).normal(size=n)),
        "tol": 1e-10,
    }
    try:
        lifted = LinearOperator((n, n), lambda vector: project(matrix @ vector + vector), dtype=float)
        vectors = eigsh(lifted, ncv=min(n, 2 * count + 20), maxiter=_LANCZOS_RESTARTS, **options)[1]
    except ArpackNoConvergence:
        # Lanczos is slow on thin manifolds, which are just the graphs that have sparse factors.
        shifted = ((1 + _SHIFT) * sparse.eye_array(n) - matrix).tocsc()
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        inverse = LinearOperator((n, n), lambda vector: project(factors.solve(project(vector))), dtype=float)
        vectors = eigsh(inverse, **options)[1]
    values = np.einsum("ij,ij->j", vectors, matrix @ vectors)
    order = np.argsort(-values)
    return values[order], vectors[:, order]


def automatic_time(values: Floats) -> int:
    """The time at which the first mode past the widest gap in the decay rates has faded to ``exp(-3)``."""
    rates = -np.log(values[values > 0])
    if len(rates) < 2 or rates[-1] <= 0:
        return 1
    # Without the floor, one detached group would hide all the other structure.
    floored = rates + _RATE_FLOOR * rates[-1]
    past_gap = 1 + int(np.argmax(floored[1:] / floored[:-1]))
    return max(1, round(_DECAY_AFTER_GAP / rates[past_gap]))


def automatic_dimension(values: Floats, time: int) -> int:
    """The number of modes that keep a tenth of the first one's weight after ``time`` steps."""
    if values[0] <= 0:
        return 1
    return int(np.sum(np.maximum(values / values[0], 0) ** time >= _LEAST_WEIGHT))


@dataclass(kw_only=True, eq=False, repr=False)
class DiffusionMap(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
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

    embedding_: Floats = field(init=False)
    eigenvalues_: Floats = field(init=False)
    n_components_: int = field(init=False)
    diffusion_time_: int = field(init=False)

    def __sklearn_tags__(self) -> Tags:
        return with_input_tags(super().__sklearn_tags__())

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Embed the rows of ``X``. ``y`` is ignored."""
        n_neighbors = check_integer("n_neighbors", self.n_neighbors, low=1)
        bandwidth = check_number("bandwidth", self.bandwidth, low=0, open_low=True)
        alpha = check_number("alpha", self.alpha, low=0, high=1)
        count, time = (
            None if value is None else check_integer(name, value, low=1)
            for name, value in [("n_components", self.n_components), ("diffusion_time", self.diffusion_time)]
        )
        rows = read_rows(self, X, reset=True).values
        distinct, site_of, copies = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        if len(distinct) <= (count or 1):
            raise ValueError(
                f"n_components={count or 1} needs at least {(count or 1) + 1} distinct rows, but X has "
                f"{len(distinct)} (n_samples={len(rows)})."
            )
        self._kernel = Kernel.of(distinct, n_neighbors, bandwidth)
        affinity, self._pull = affinity_of(self._kernel.among_sites(), copies, alpha)
        values, vectors = walk_spectrum(affinity, None)
        self.diffusion_time_ = time or automatic_time(values)
        self.n_components_ = count or automatic_dimension(values, self.diffusion_time_)
        if self.n_components_ > len(values):
            values, vectors = walk_spectrum(affinity, self.n_components_)
        self.eigenvalues_ = values[: self.n_components_]
        self._after_one_step = vectors[:, : self.n_components_] * self.eigenvalues_ ** (
            self.diffusion_time_ - 1
        )
        self.embedding_ = (self._after_one_step * self.eigenvalues_)[site_of.ravel()]
        return self

    def fit_transform(self, X: TableLike, y: object = None) -> Floats:
        """Fit, and return a copy of ``embedding_``."""
        return self.fit(X).embedding_.copy()

    def transform(self, X: TableLike) -> Floats:
        """Place new rows by one step of the walk onto the fitted rows (the Nystrom extension).

        A fitted row gets its own coordinates back.
        """
        rows = read_rows(self, X, reset=False).values
        steps = self._kernel.to_sites(rows) @ sparse.diags_array(self._pull)
        return steps @ self._after_one_step / steps.sum(axis=1)[:, None]

    @property
    def _n_features_out(self) -> int:
        return self.n_components_
