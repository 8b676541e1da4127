"""Compositions as centred log ratios."""

import numpy as np
from scipy.special import softmax
from sklearn.base import OneToOneFeatureMixin

from fusionkit._models.axes import singular_axes
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_number
from fusionkit.encodings._base import Encoding, refuse_rows

_SHALLOW = 0.1  # a quantile of the totals, so that one nearly empty row does not set the limit
_MOST_AXES = 50  # of the covariance, to bound the time; the others count only by their diagonal


class LogRatio(Encoding):
    """Encode compositions as ``log(x) - mean(log(x))``, so that distance is Aitchison's.

    ``inverse_transform`` gives shares that sum to 1.

    Counts with zeros are taken for reads, whose logarithms are noisier in shallow rows. Such rows would
    scatter around the deep ones. So each is replaced by what is expected of it at the depth of the deep
    rows, under a Gaussian fitted to all rows. Rows of equal depth stay as they are, and so do all rows if
    ``zero_value`` is given.

    Parameters
    ----------
    zero_value : float, optional
        The amount that stands in for a zero, in the units of ``X``. Ratios between the other parts do not
        depend on it. By default it is half the smallest positive amount seen in ``fit``. If that data has
        zeros, every row then gets the detection limit of its shallow rows: no share is below that amount's
        share of their totals, lest the zeros tell each row's depth in place of its composition.

    Attributes
    ----------
    zero_value_ : float

    References
    ----------
    - After Aitchison (1982).

    Examples
    --------
    >>> encoding = LogRatio()
    >>> encoding.inverse_transform(encoding.fit_transform([[10, 30, 60], [1, 3, 6]]))
    array([[0.1, 0.3, 0.6],
           [0.1, 0.3, 0.6]])
    """

    zero_value_: float

    _takes_amounts = True
    get_feature_names_out = OneToOneFeatureMixin.get_feature_names_out

    def __init__(self, *, zero_value: float | None = None) -> None:
        """Keep ``zero_value`` as it is given."""
        self.zero_value = zero_value

    def _prepare(self, data: Data) -> int:
        """Set what stands in for a zero and the model of the deep rows, and return the number of parts."""
        self._least_share, self._deep = 0.0, 0.0
        if self.zero_value is not None:
            self.zero_value_ = check_number("zero_value", self.zero_value, low=0, open_low=True)
        elif data.values.any():
            self.zero_value_ = float(data.values[data.values > 0].min()) / 2
            totals = data.values.sum(axis=1)
            if (censored := totals[(data.values == 0).any(axis=1) & (totals > 0)]).size:
                self._least_share = self.zero_value_ / np.quantile(censored, _SHALLOW, method="lower")
                if not np.any(data.values % 1):
                    self._fit_deep_rows(data.values[totals > 0], totals[totals > 0])
        else:
            raise ValueError("X holds only zeros, so it has no shares.")
        return data.values.shape[1]

    def _fit_deep_rows(self, counts: Floats, totals: Floats) -> None:
        """Set the total count from which a row is deep, and the log shares' weighted mean and covariance."""
        self._deep = float(np.quantile(totals, 1 - _SHALLOW, method="lower"))
        logs, weights = self._log_shares(counts), np.minimum(totals, self._deep)
        self._mean = np.average(logs, axis=0, weights=weights)
        scaled = np.sqrt(weights / weights.sum())[:, None] * (logs - self._mean)
        _, sizes, axes = singular_axes(scaled, _MOST_AXES)
        self._root = sizes[:, None] * axes
        self._other_variance = np.maximum(np.sum(scaled**2, axis=0) - np.sum(self._root**2, axis=0), 0)

    def _log_shares(self, counts: Floats) -> Floats:
        """Return the logarithm of each row's shares, none of which is below the detection limit."""
        return np.log(np.maximum(counts / counts.sum(axis=1, keepdims=True), self._least_share))

    def _encode(self, data: Data) -> Floats:
        """Return each row's centred log ratios, less the estimated extra noise of a row with a low total."""
        refuse_rows(data, ~data.values.any(axis=1), "only zeros")
        logs = (
            self._log_shares(data.values)
            if self._least_share
            else np.log(np.where(data.values, data.values, self.zero_value_))
        )
        totals = data.values.sum(axis=1)
        for row in np.flatnonzero(totals < self._deep):
            # The logarithm of a count has about the variance 1 / count. Woodbury's identity gives its noise.
            variance, residual = np.exp(-logs[row]) / totals[row], logs[row] - self._mean
            weighted = self._root / (variance + self._other_variance)
            scores = np.linalg.solve(np.eye(len(weighted)) + weighted @ self._root.T, weighted @ residual)
            noise = variance / (variance + self._other_variance) * (residual - scores @ self._root)
            logs[row] -= (1 - totals[row] / self._deep) * noise
        return logs - logs.mean(axis=1, keepdims=True)

    def _decode(self, codes: Floats) -> Floats:
        """Return the shares that have the log ratios ``codes``."""
        return softmax(codes, axis=1)
