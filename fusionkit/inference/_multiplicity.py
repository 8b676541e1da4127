"""The correction of many p-values for their number."""

from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

#: The methods of statsmodels' ``multipletests``.
Correction: TypeAlias = Literal[
    "bonferroni", "sidak", "holm", "holm-sidak", "simes-hochberg", "hommel",
    "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky", "fdr_gbs", "lfdr",
]  # fmt: skip


def with_adjusted_p_values(frame: "pd.DataFrame", alpha: float, correction: Correction) -> "pd.DataFrame":
    """Return ``frame`` with the columns ``p_adjusted`` and ``reject``, from its known ``p_value``."""
    from statsmodels.stats.multitest import multipletests

    known, adjusted = frame["p_value"].notna().to_numpy(), np.full(len(frame), np.nan)
    if known.any():
        adjusted[known] = multipletests(frame["p_value"][known], alpha, correction)[1]
    return frame.assign(p_adjusted=adjusted, reject=adjusted <= alpha)
