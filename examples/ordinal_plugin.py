"""
An ordinal likelihood with shared thresholds
============================================

In the American National Election Study of 1996, party identification runs from 0 (strong Democrat) to 6
(strong Republican). The proportional-odds model gives each of 24 income brackets an effect, and all
respondents the same six thresholds and the same slope on their politics. :func:`~fusionkit.fuse` merges
neighbouring brackets.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import fusionkit as fk

anes = sm.datasets.anes96.load_pandas().data
party, bracket, right = anes.PID.to_numpy(int), anes.income.to_numpy(int) - 1, anes.selfLR.to_numpy() - 4


class ProportionalOdds:
    """P(party <= k) = expit(threshold k - effect - slope * right). The middle threshold is held at zero."""

    def chances(self, effects, shared):
        cuts = np.r_[-np.inf, shared[1:4], 0.0, shared[4:], np.inf]
        eta = effects[bracket] + shared[0] * right
        return expit(cuts[party] - eta), expit(cuts[party + 1] - eta)

    def value(self, effects, shared):
        low, high = self.chances(effects, shared)
        return -np.log(high - low).sum() if np.all(high > low) else np.inf

    def gradient(self, effects, shared):
        low, high = self.chances(effects, shared)
        below, above = low * (1 - low) / (high - low), high * (1 - high) / (high - low)
        cuts = np.bincount(party, below, 8) - np.bincount(party + 1, above, 8)
        return np.bincount(bracket, above - below), np.r_[(above - below) @ right, cuts[[1, 2, 3, 5, 6]]]


first = pd.Series([0.0, -3, -2, -1, 1, 2], ["right", "0|1", "1|2", "2|3", "4|5", "5|6"])
chain = fk.Graph(24, [(i, i + 1) for i in range(23)])
fit = fk.fuse(ProportionalOdds(), np.zeros(24), chain, shared=first)
print(fit.summary())

alone = fk.fuse(ProportionalOdds(), np.zeros(24), chain, shared=first, gamma=0)
fig, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.errorbar(
    np.arange(1, 25), alone.centers[:, 0], alone.standard_errors[:, 0], fmt="o", label="each bracket alone"
)
ax.step(np.arange(1, 25), fit.fitted, where="mid", label="fused")
ax.set(xlabel="income bracket", ylabel="log odds of leaning Republican")
ax.legend()
plt.show()
