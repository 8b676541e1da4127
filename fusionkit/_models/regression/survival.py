"""What is particular to a censored outcome: reading it, its concordance, and its survival curves."""

from typing import Any

import numpy as np
import pandas as pd

from fusionkit._fitting.cox import CoxLoss
from fusionkit._models.regression.rows import Rows
from fusionkit._utils.data import Data
from fusionkit._utils.row_arguments import read_groups, read_numbers
from fusionkit._utils.types import Floats


def times_and_events(outcome: Data, name: str) -> Floats:
    """Return the two checked columns of ``outcome`` as rows: the times, and 1 for an event or 0 if censored.

    Missing values pass. ``name`` is what the messages call the argument.
    """
    if outcome.shape[1] != 2:
        raise ValueError(
            f"For survival, {name} must have two columns: the time, and 1 for an event or 0 if it is "
            "censored. In a formula, write Surv(time, event) ~ terms."
        )
    times, events = outcome.values.T
    if (bad := np.flatnonzero(~np.isin(np.nan_to_num(events), (0, 1)))).size:
        raise ValueError(
            f"The second column of {name} must be 1 for an event and 0 if censored, but is "
            f"{events[bad[0]]:g} at {outcome.slices(0, bad[:1])}. Put the time first, and recode a status, "
            "as in status == 2."
        )
    if (bad := np.flatnonzero(times < 0)).size:
        raise ValueError(
            f"Times must not be negative, but are at {outcome.slices(0, bad)}. Count them from entry."
        )
    return outcome.values.T


def read_survival(y: Any, strata: Any, X: Data) -> tuple[Floats, pd.DataFrame]:
    """Return each row's event indicator, and a frame with its ``stratum`` and its ``time``."""
    times, events = times_and_events(read_numbers("y", 0 if y is None else y, X, 2), "y")
    if isinstance(strata, pd.DataFrame):  # each combination of its columns is a stratum
        strata = strata.astype(str).agg(", ".join, axis=1).mask(strata.isna().any(axis=1))
    return events, pd.DataFrame(
        {"stratum": 0 if strata is None else read_groups("strata", strata, X), "time": times}
    )


def concordance(rows: Rows, risks: Floats) -> float:
    """Return Harrell's C: the share of the comparable pairs in which the row of higher risk fails first.

    A pair is comparable if both are of one stratum, and one has its event while the other is still at risk.
    It counts by the product of its weights, and by half if the risks are equal.
    """
    assert rows.survival is not None
    # Rank the times. Complex numbers sort by their real part first, so at a tie events precede censorings.
    times = np.unique(rows.survival["time"].to_numpy() - 1j * rows.y, return_inverse=True)[1]
    n_bits = int(times.max()).bit_length()
    n = len(rows)
    # The stratum's number goes above the rank's bits, so that no pair from two strata is ever counted.
    times = rows.strata << n_bits | times
    ranks = np.unique(risks, return_inverse=True)[1]
    counts = np.zeros(4)
    # Listing all pairs would take quadratic time. So each is counted at the highest bit in which its ranks
    # differ: rows that agree above that bit form a block, in which those that have the bit are the later.
    for bit in range(n_bits):
        blocks = (times >> (bit + 1)) * n
        is_later = (times >> bit) % 2
        order = np.argsort(keys := blocks + ranks)
        later = np.r_[0, np.cumsum((rows.weights * is_later)[order])]
        # Sorted by block and risk: where each row's block starts, its risk starts and ends, its block ends.
        ends = np.searchsorted(keys[order], [blocks, keys, keys + 1, blocks + n])
        counts += later[ends] @ (rows.weights * rows.y * (1 - is_later))
    # The weight of the pairs whose later row has a lower risk, of those where it has no higher, and of all.
    _, lower, not_higher, pairs = counts - counts[0]
    if not pairs > 0:
        raise ValueError("The concordance needs an event that comes before another row's time.")
    return float((lower + not_higher) / 2 / pairs)


def survival_curves(loss: CoxLoss, rows: Rows, eta: Floats, predictors: pd.Series) -> pd.DataFrame:
    """Return the chance to survive each event time of ``rows``, for each of the named log hazard ratios.

    ``eta`` are the fitted predictors of ``rows``. If there are several strata, each has its own times.
    """
    assert rows.survival is not None
    hazards = rows.survival.assign(hazard=loss.cumulative_hazards(eta[:, None]))[rows.y > 0]
    hazards = hazards.groupby(["stratum", "time"] if rows.strata.any() else "time")["hazard"].first()
    return pd.DataFrame(np.exp(-np.outer(hazards, np.exp(predictors))), hazards.index, predictors.index)
