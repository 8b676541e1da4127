"""The correction of many p-values for their number."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests, multitest_alias

from fusionkit._utils.validation import check_choice, check_share

#: The methods of statsmodels' ``multipletests``.
Correction: TypeAlias = Literal[
    "bonferroni", "sidak", "holm", "holm-sidak", "simes-hochberg", "hommel",
    "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky", "fdr_gbs", "lfdr",
]  # fmt: skip


def adjustment(correction: Correction, alpha: float) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """Check both arguments, and return the function that adds ``p_adjusted`` and ``reject`` to a frame.

    The frame has a column ``p_value``, in which NaN is no test.
    """
    correction, alpha = check_choice("correction", correction, multitest_alias), check_share("alpha", alpha)

    def adjusted(frame: pd.DataFrame) -> pd.DataFrame:
        """Return ``frame`` with its adjusted p-values, and whether each is at most ``alpha``."""
        known, p_values = frame["p_value"].notna().to_numpy(), np.full(len(frame), np.nan)
        if known.any():
            p_values[known] = multipletests(frame["p_value"][known], alpha, correction)[1]
        return frame.assign(p_adjusted=p_values, reject=p_values <= alpha)

    return adjusted
