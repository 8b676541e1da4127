"""Split each cell into two independent parts (Neufeld, Dharamshi, Gao and Witten 2024)."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._results.frames import like_input
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Array, Floats, Seed, TableLike
from fusionkit._utils.validation import aligned, check_choice, check_number, check_share, read_weights
from fusionkit.inference._counts import CountNoise
from fusionkit.inference._estimated_noise import estimate_noise
from fusionkit.inference._gaussian import GaussianNoise

Family: TypeAlias = Literal["gaussian", "poisson", "negative_binomial"]
Sigma: TypeAlias = ArrayLike | Literal["estimate"] | None

# Data simulated from the same seed would otherwise be thinned by its own noise.
_STREAM = 0x7416
_LEAST_EIGENVALUE = 1e-10


def thin(
    X: TableLike,
    *,
    family: Family = "gaussian",
    sigma: Sigma = None,
    covariance: TableLike | None = None,
    dispersion: ArrayLike | None = None,
    fraction: float = 0.5,
    random_state: Seed = 0,
) -> tuple[Array, Array]:
    """Split ``X`` into independent parts with the means ``fraction * mu`` and ``(1 - fraction) * mu``.

    Whatever is chosen on the first part can be tested on the second. If the noise is described wrongly, as
    too small or as too large, the parts are dependent and the tests invalid.

    Parameters
    ----------
    X : array-like of shape (n, p)
        Missing cells are missing in both parts.
    family : {"gaussian", "poisson", "negative_binomial"}
    sigma : float, array-like of shape (p,) or "estimate"
        For "gaussian" noise that is independent between columns: its standard deviation, which is not that
        of the data. "estimate" takes the covariance within the groups that plainly stand apart, so the
        columns may be correlated. Groups that overlap inflate it, and leave the parts dependent:
        :func:`compare_clusters` allows for that, and a test of your own must too.
    covariance : array-like of shape (p, p)
        For "gaussian", in place of ``sigma``: the known covariance of a row's noise, positive definite.
    dispersion : float or array-like of shape (p,)
        For "negative_binomial": a count of mean ``m`` has the variance ``m + dispersion * m ** 2``. This is
        ``alpha`` in statsmodels, and ``1 / theta`` or ``1 / size`` in R.
    fraction : float, default 0.5
        The share of the information that goes to the first part.
    random_state : int, numpy.random.Generator or None, default 0

    Returns
    -------
    first, second : like ``X``
        They add up to ``X``.

    References
    ----------
    - Neufeld, Dharamshi, Gao and Witten (2024). Data thinning for convolution-closed distributions.

    Examples
    --------
    >>> import fusionkit as fk
    >>> first, second = fk.inference.thin([[4, 0], [9, 2]], family="poisson")
    >>> (first + second).tolist()
    [[4.0, 0.0], [9.0, 2.0]]
    """
    data = read_data(X)
    noise = read_noise(data, family, sigma, covariance, dispersion)
    first = noise.first_part(data.values, check_share("fraction", fraction), thinning_stream(random_state))
    return like_input(data, first), like_input(data, data.values - first)


def thinning_stream(random_state: Seed) -> np.random.Generator:
    """Return a generator whose draws differ from those of ``default_rng(random_state)`` for an integer."""
    seed = [random_state, _STREAM] if isinstance(random_state, int | np.integer) else random_state
    return np.random.default_rng(seed)


def read_noise(
    data: Data, family: Family, sigma: Sigma, covariance: TableLike | None, dispersion: ArrayLike | None
) -> GaussianNoise | CountNoise:
    """Return the noise that the arguments of :func:`thin` describe, checked against ``data``."""
    family = check_choice("family", family, get_args(Family))
    for name, value, owner in [
        ("sigma", sigma, "gaussian"),
        ("covariance", covariance, "gaussian"),
        ("dispersion", dispersion, "negative_binomial"),
    ]:
        if value is not None and family != owner:
            raise ValueError(f"{name} applies only to family={owner!r}, not to family={family!r}.")
    if family == "gaussian":
        return _read_gaussian(data, sigma, covariance)
    values = data.values
    if len(bad := np.argwhere((values < 0) | (values % 1 > 0) | (values > 2**62))):
        cell = tuple(bad[0])
        raise ValueError(f"family={family!r} needs counts, but X is {values[cell]:g} at {data.cell(cell)}.")
    if family == "poisson":
        return CountNoise(None)
    if dispersion is None:
        raise ValueError(
            "family='negative_binomial' needs dispersion: a count of mean m has the variance "
            "m + dispersion * m ** 2. Take it from replicates or other data."
        )
    return CountNoise(_per_column("dispersion", dispersion, data))


def _read_gaussian(data: Data, sigma: Sigma, covariance: TableLike | None) -> GaussianNoise:
    """Return the Gaussian noise of a known covariance, of known standard deviations, or as estimated."""
    if covariance is not None:
        if sigma is not None:
            raise ValueError("Give sigma or covariance, not both: the covariance's diagonal is sigma ** 2.")
        return _read_covariance(data, covariance)
    if sigma is None:
        raise ValueError(
            "Thinning Gaussian data needs sigma, the standard deviation of the noise, or its covariance. "
            "Take it from replicates or other data, or pass sigma='estimate'."
        )
    if isinstance(sigma, str):
        check_choice("sigma, if not a number,", sigma, ["estimate"])
        return estimate_noise(data)
    return GaussianNoise(_per_column("sigma", sigma, data), np.empty((0, data.shape[1])))


def _read_covariance(data: Data, covariance: Any) -> GaussianNoise:
    """Return the Gaussian noise of ``covariance``, whose rows and columns are matched to the data by name."""
    p = data.shape[1]
    if data.is_pandas and hasattr(covariance, "reindex"):
        for _ in ("rows", "columns"):
            covariance = aligned("covariance", covariance, data.names[1]).T
    matrix = read_data(covariance, name="covariance", allow_missing=False).values
    if matrix.shape != (p, p):
        raise ValueError(f"covariance must have shape ({p}, {p}), as X has {p} columns, not {matrix.shape}.")
    sigma = np.sqrt(read_weights("The diagonal of covariance", np.diag(matrix), p))
    correlation = matrix / sigma / sigma[:, None]
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise ValueError("covariance must be symmetric.")
    if np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE:
        raise ValueError("covariance must be positive definite. Leave out columns that others determine.")
    return GaussianNoise(sigma, np.linalg.cholesky(correlation).T, independent=0.0)


def _per_column(name: str, value: ArrayLike, data: Data) -> Floats:
    """Return a positive number for each column of ``data``, from one for all or one for each."""
    p = data.shape[1]
    if np.ndim(value) == 0:
        return np.full(p, check_number(name, value, low=0, open_low=True))
    return read_weights(name, value, p, index=data.pandas_index(1))
