"""Time series as coefficients in an orthonormal basis."""

from collections import deque
from typing import Literal

import numpy as np
from scipy import fft, sparse

from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats, Mask
from fusionkit._utils.validation import check_choice, check_integer
from fusionkit.encodings._base import Encoding, refuse_rows

#: A direction is fitted if the share of it that is observed exceeds the noise's share of the variance,
#: within these bounds.
_ROUND_OFF, _WELL_SEEN = 1e-10, 0.1


class OrthonormalBasis(Encoding):
    """Encode evenly sampled series by their coefficients in an orthonormal basis, coarsest first.

    The full basis keeps every distance, and so changes no clustering. The gain comes from dropping the fine
    coefficients, which hold mostly noise, or from ``sparsity=`` in the clustering that follows.

    A series with gaps (NaN) is fitted to its observed times by least squares. What those leave open, or
    would settle only by blowing up the noise, follows straight lines across the gaps.

    Parameters
    ----------
    n_components : int, optional
        How many coefficients to keep; all by default.
    basis : {"cosine", "haar"}, default "cosine"
        Cosines suit smooth series, and Haar wavelets series with jumps. Both take any length.

    References
    ----------
    - After Weylandt et al. (2021).

    Examples
    --------
    >>> encoding = OrthonormalBasis(2, basis="haar")
    >>> encoding.inverse_transform(encoding.fit_transform([[1, 3, 7, 9]]))
    array([[2., 2., 8., 8.]])
    """

    _allows_missing = True

    def __init__(
        self, n_components: int | None = None, *, basis: Literal["cosine", "haar"] = "cosine"
    ) -> None:
        """Keep the parameters as they are given."""
        self.n_components = n_components
        self.basis = basis

    def _prepare(self, data: Data) -> int:
        """Set up the basis for the length of the series, and return the number of coefficients."""
        length = data.values.shape[1]
        count = length if self.n_components is None else self.n_components
        count = check_integer(f"n_components, for n_features={length},", count, low=1, high=length)
        is_haar = check_choice("basis", self.basis, ["cosine", "haar"]) == "haar"
        self._wavelets = _haar_wavelets(length, count) if is_haar else None
        return count

    def _encode(self, data: Data) -> Floats:
        """Return each series' leading coefficients, fitted to its observed times."""
        holes = np.isnan(data.values)
        refuse_rows(data, holes.all(axis=1), "no observed value")
        codes = self._project(data.values)
        for row in np.flatnonzero(holes.any(axis=1)):
            codes[row] = self._fit_observed(data.values[row], holes[row])
        return codes

    def _project(self, series: Floats) -> Floats:
        """Return the leading coefficients of each complete series."""
        if self._wavelets is not None:
            return series @ self._wavelets.T
        return fft.dct(series, norm="ortho")[:, : self._n_features_out]

    def _fit_observed(self, series: Floats, holes: Mask) -> Floats:
        """Return the code of the series with lines across its gaps, corrected by least squares."""
        times, observed, count = np.arange(len(series)), series[~holes], self._n_features_out
        code = self._project(np.interp(times, times[~holes], observed)[None])[0]
        if count == len(series) or np.ptp(observed) == 0:
            return code
        design = self._decode(np.eye(count)).T[~holes]
        residuals, spare = observed - design @ code, len(observed) - count
        left, sizes, right = np.linalg.svd(design, full_matrices=False)
        scores = residuals @ left
        noise = (residuals @ residuals - scores @ scores) / spare if spare > 0 else np.inf
        is_fitted = sizes**2 > np.clip(noise / observed.var(), _ROUND_OFF, _WELL_SEEN)
        return code + scores[is_fitted] / sizes[is_fitted] @ right[is_fitted]

    def _decode(self, codes: Floats) -> Floats:
        """Return the series that have the coefficients ``codes``."""
        if self._wavelets is not None:
            return codes @ self._wavelets
        return fft.idct(codes, n=self.n_features_in_, norm="ortho")


def _haar_wavelets(length: int, count: int) -> sparse.csr_array:
    """Return the first ``count`` Haar vectors as rows: a constant, then contrasts of ever shorter halves."""
    values, columns = [np.full(length, length**-0.5)], [np.arange(length)]
    intervals = deque([(0, length)])
    while len(values) < count:
        start, stop = intervals.popleft()
        left, right = (stop - start) // 2, (stop - start + 1) // 2
        if left:
            values.append(np.repeat([1 / left, -1 / right], [left, right]) / np.sqrt(1 / left + 1 / right))
            columns.append(np.arange(start, stop))
            intervals.extend([(start, start + left), (start + left, stop)])
    starts = np.cumsum([0, *map(len, values)])
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), shape=(count, length))
