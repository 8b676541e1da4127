"""Distances or a kernel as coordinates."""

from typing import Literal, Self

import numpy as np
from scipy import linalg, sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fusionkit._graphs.distances import read_points
from fusionkit._graphs.space import first_copies
from fusionkit._models.axes import with_fixed_signs
from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.memory import require_memory
from fusionkit._utils.pairwise import require_square
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, TableLike
from fusionkit._utils.validation import check_choice, check_integer

_BYTES_PER_CELL = 48  # as measured
_ROUND_OFF = 32 * np.finfo(float).eps
#: Eigenvalues below this many times the round-off are known to few digits.
_BLURRED = 10
_ASYMMETRY = 1e-6  # of the largest entry, as for distances
#: The negative share from which the coordinates misstate the input enough to warn of it.
_FAR_FROM_EUCLIDEAN = 0.25


class ClassicalScaling(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Give coordinates to objects that are known only by their distances, or by a kernel.

    The Gram matrix is ``B = -J D**2 J / 2`` or ``J K J``, where ``J`` centres. The coordinates ``Y`` minimise
    ``||B - Y Y'||``: they are its eigenvectors, times the roots of its positive eigenvalues. With ``norm=2``,
    convex clustering sees its rows only through ``B``. So clustering ``Y`` is convex clustering in the
    kernel's feature space, and the Euclidean distances of a table give that table's objective and labels.

    Distances that no points have, as edit distances mostly are, give negative eigenvalues. Those are dropped,
    which lengthens distances. ``negative_share_`` says how much that is, and above 0.25 it is warned of.

    Parameters
    ----------
    kind : {"distance", "kernel"}, default "distance"
        What the square, symmetric matrix holds. Distances are not squared.
    n_components : int, optional
        The most coordinates to keep. By default, one for each positive eigenvalue.

    Attributes
    ----------
    embedding_ : ndarray of shape (n, components)
        The coordinates of the fitted objects. If those all coincide, it is one column of zeros.
    n_components_ : int
    eigenvalues_ : ndarray of shape (n,)
        All those of ``B``, in falling order.
    negative_share_ : float
        The negative eigenvalues' share of the sum of all absolute ones: 0 for Euclidean input.

    References
    ----------
    - After Torgerson (1952), and Gower (1968) for new points.
    - Wang, Liu and Li (2025). A Euclidean distance matrix model for convex clustering.

    Examples
    --------
    >>> import fusionkit as fk
    >>> D = [[0, 1, 9, 10], [1, 0, 8, 9], [9, 8, 0, 1], [10, 9, 1, 0]]
    >>> scaling = fk.encodings.ClassicalScaling()
    >>> fit = fk.cluster(scaling.fit_transform(D), 2)
    >>> fit.labels.tolist(), scaling.negative_share_
    ([0, 0, 1, 1], 0.0)
    >>> fit.predict(scaling.transform([[8, 7, 1, 2]])).tolist()
    [1]
    """

    embedding_: Floats
    n_components_: int
    eigenvalues_: Floats
    negative_share_: float

    def __init__(
        self, kind: Literal["distance", "kernel"] = "distance", *, n_components: int | None = None
    ) -> None:
        """Keep the parameters as they are given."""
        self.kind = kind
        self.n_components = n_components

    def __sklearn_tags__(self) -> Tags:
        """Return scikit-learn's tags: the input is pairwise, and a kernel may be sparse or negative."""
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = True
        tags.input_tags.sparse = self.kind == "kernel"
        tags.input_tags.positive_only = self.kind == "distance"
        return tags

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Place the objects whose distances or kernel are the square matrix ``X``. ``y`` is ignored."""
        self._is_kernel = check_choice("kind", self.kind, ["distance", "kernel"]) == "kernel"
        most = None if self.n_components is None else check_integer("n_components", self.n_components, low=1)
        shape: tuple[int, ...] = getattr(X, "shape", ())
        if len(shape) == 2 and shape[0] == shape[1]:
            job = f"Classical scaling of {shape[0]:,} objects"
            require_memory(_BYTES_PER_CELL * shape[0] ** 2, job, "Fit a sample, and transform the rest.")
        matrix = self._symmetric(self._read(X, reset=True))
        self._unit = float(np.abs(matrix).max()) or 1.0  # keeps the squares in range
        products = self._products(matrix)
        self._means = products.mean(axis=0)
        values, vectors = linalg.eigh(self._centred(products).T, overwrite_a=True, driver="evd")
        values, vectors = values[::-1], vectors[:, ::-1]
        blur = _ROUND_OFF * (np.abs(values).max() + np.sqrt(len(values)))  # the solver's, and the entries'
        values[np.abs(values) <= blur] = 0
        if not self._is_kernel:
            _warn_if_swamped(matrix, self._unit * np.sqrt(_BLURRED * blur))
        self.n_components_ = self._n_features_out = max(int(np.count_nonzero(values[:most] > 0)), 1)
        roots = np.sqrt(np.maximum(values[: self.n_components_], 0))
        axes = with_fixed_signs(vectors[:, : self.n_components_])
        length = np.sqrt(self._unit) if self._is_kernel else self._unit
        # Copies of an object stay equal, which the default graph needs to count them as one.
        self.embedding_ = (axes * roots * length)[first_copies(matrix)]
        self._projection = axes * length / np.where(roots > 0, roots, np.inf)
        with np.errstate(over="ignore"):
            self.eigenvalues_ = values * length * length
        self.negative_share_ = float(np.abs(values[values < 0]).sum() / (np.abs(values).sum() or 1.0))
        if self.negative_share_ > _FAR_FROM_EUCLIDEAN:
            remedy = "Are these distances?" if self._is_kernel else "Their square roots are often nearer."
            warn(
                f"X is far from Euclidean: negative eigenvalues, which are dropped, make up "
                f"{self.negative_share_:.0%} of its spectrum. {remedy}"
            )
        return self

    def fit_transform(self, X: TableLike, y: object = None) -> Floats:
        """Fit, and return a copy of ``embedding_``."""
        return self.fit(X).embedding_.copy()

    def transform(self, X: TableLike) -> Floats:
        """Return the coordinates of new objects, from their distances or kernel values to all fitted ones."""
        check_is_fitted(self, "embedding_")
        return self._centred(self._products(self._read(X, reset=False).values)) @ self._projection

    def _read(self, X: TableLike, *, reset: bool) -> Data:
        """Return ``X`` as ``Data``, refusing distances that are sparse, condensed or negative."""
        if sparse.issparse(X) and not self._is_kernel:
            raise TypeError("Distances must be dense: an entry that a sparse matrix lacks is not a zero.")
        if reset and isinstance(X, np.ndarray) and X.ndim == 1:
            raise ValueError(
                "X is 1-dimensional. Reshape your data: SciPy's squareform expands what pdist gives."
            )
        data = read_rows(self, X, reset=reset)
        if not self._is_kernel and (negative := data.values < -_ASYMMETRY * data.values.max()).any():
            raise ValueError(
                f"Negative values in data passed to ClassicalScaling, first at "
                f"{data.cell(np.argwhere(negative)[0])}. For similarities, use kind='kernel'."
            )
        return data

    def _symmetric(self, data: Data) -> Floats:
        """Return the square matrix made exactly symmetric, or refuse one that is not nearly so."""
        require_square(data.shape, data.names, "X")
        if not self._is_kernel:
            return read_points(data, "precomputed")
        matrix = data.values
        if len(cells := np.argwhere(np.abs(matrix - matrix.T) > _ASYMMETRY * np.abs(matrix).max())):
            raise ValueError(
                f"The kernel is not symmetric: {data.cell(cells[0])} differs from its mirror image."
            )
        return matrix / 2 + matrix.T / 2

    def _products(self, matrix: Floats) -> Floats:
        """Return the inner products that ``matrix`` implies, up to terms that centring removes."""
        return matrix / self._unit if self._is_kernel else (matrix / self._unit) ** 2 / -2

    def _centred(self, products: Floats) -> Floats:
        """Return the inner products about the fitted objects' mean. The argument is overwritten."""
        products -= self._means
        products -= products.mean(axis=1, keepdims=True)
        return products


def _warn_if_swamped(distances: Floats, resolution: float) -> None:
    """Warn if most objects have several distances below ``resolution``, which rounding has blurred."""
    is_blurred = (distances > 0) & (distances < resolution)
    if np.median(is_blurred.sum(axis=1)) >= max(2, np.sqrt(len(distances)) / 2):
        warn(
            f"Beside the largest distance, {distances.max():.3g}, those below {resolution:.3g} are lost to "
            "rounding, and most objects have several. Leave out what is far off, or cap its distances."
        )
