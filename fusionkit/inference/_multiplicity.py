"""The correction of many p-values for their number."""

from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from fusionkit._utils.validation import check_choice

#: The methods of statsmodels' ``multipletests``.
Correction: TypeAlias = Literal[
    "bonferroni", "sidak", "holm", "holm-sidak", "simes-hochberg", "hommel",
    "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky", "fdr_gbs", "lfdr",
]  # fmt: skip


def read_correction(correction: Correction) -> Correction:
    """Return ``correction``, or raise an error unless statsmodels' ``multipletests`` knows it."""
    from statsmodels.stats.multitest import multitest_alias

    return check_choice("correction", correction, multitest_alias)


def with_adjusted_p_values(frame: pd.DataFrame, alpha: float, correction: Correction) -> pd.DataFrame:
    """Return ``frame`` with the columns ``p_adjusted`` and ``reject``, from its known ``p_value``."""
    from statsmodels.stats.multitest import multipletests

    known, adjusted = frame["p_value"].notna().to_numpy(), np.full(len(frame), np.nan)
    if known.any():
        adjusted[known] = multipletests(frame["p_value"][known], alpha, correction)[1]
    return frame.assign(p_adjusted=adjusted, reject=adjusted <= alpha)
