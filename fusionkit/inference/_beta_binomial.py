"""The tails of the beta-binomial law, in a time that does not grow with the counts."""

import numpy as np
from scipy import special

from fusionkit._utils.types import Floats

_END_TERMS = 12
_NODES, _WEIGHTS = special.roots_sh_legendre(32)


def beta_binomial_tails(counts: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
    """Return P(K < k), P(K = k) and P(K > k) to about four digits, for ``k = counts[0]``.

    K is the first of two negative binomial counts with the two ``sizes``, given that their total is that of
    the two ``counts``. SciPy adds up every term of a tail, which takes memory in proportion to the counts.
    """
    is_high = counts[0] * sizes[1] > counts[1] * sizes[0]
    high, low = np.where(is_high, counts, counts[::-1])
    high_size, low_size = np.where(is_high, sizes, sizes[::-1])
    log_norm = _log_ways(high + low, high_size + low_size)

    def chance(moved: Floats | float) -> Floats:
        """Return the probability of the division that is further from the mean by ``moved`` counts."""
        moved = np.clip(moved, 0, low)
        return np.exp(_log_ways(high + moved, high_size) + _log_ways(low - moved, low_size) - log_norm)

    # Only near its two ends can the tail change quickly. There it is summed, and between them integrated
    # on a log scale from either end.
    beyond = np.zeros_like(low)
    for step in range(_END_TERMS):
        beyond += (step < low) * chance(step + 1) + (low - step > _END_TERMS) * chance(low - step)
    span = np.log(np.maximum(low / 2 / _END_TERMS, 1))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        inset = _END_TERMS * np.exp(node * span)
        beyond += weight * span * inset * (chance(0.5 + inset) + chance(low + 0.5 - inset))
    at = chance(0)
    within = np.where(high > 0, np.maximum(1 - at - beyond, 0), 0)
    return np.where(is_high, within, beyond), at, np.where(is_high, beyond, within)


def _log_ways(count: Floats, size: Floats) -> Floats:
    """Return the log of the binomial coefficient (count + size - 1, count)."""
    return -np.log(count + size) - special.betaln(count + 1, size)
