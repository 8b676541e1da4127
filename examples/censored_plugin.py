"""
A censored loss as a plugin
===========================

Two thirds of the 6,366 women in Fair's survey report no time in affairs. Tobin's model takes a zero to stand
for any latent value below it. Its likelihood is a plugin of two methods, and :class:`~fusionkit.FusedGLM`
then fuses the levels of the ordered answers, with sigma taken as known. Least squares understates the
effects.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import log_ndtr

import fusionkit as fk


@dataclass(frozen=True)
class Censored(fk.Loss):
    """Minus the log-likelihood of a normal value of mean u, of which anything below zero is seen as zero."""

    sigma: float

    def value(self, x, u):
        return np.where(x > 0, ((x - u) / self.sigma) ** 2 / 2, -log_ndtr(-u / self.sigma))

    def gradient(self, x, u):
        z = u / self.sigma
        hazard = np.exp(-(z**2) / 2 - log_ndtr(-z)) / np.sqrt(2 * np.pi)
        return np.where(x > 0, z - x / self.sigma, hazard) / self.sigma


fair = sm.datasets.fair.load_pandas().data
y, X = np.log1p(fair.affairs), fair[["yrs_married"]].copy()
for name in ("rate_marriage", "religious", "educ"):
    X[name] = pd.Categorical(fair[name].astype(int), ordered=True)

fk.testing.check_loss(Censored(1.2), y.to_numpy()[::400].reshape(-1, 2))
models = {"censored": fk.FusedGLM(loss=Censored(1.2)).fit(X, y), "squared": fk.FusedGLM().fit(X, y)}
print(models["censored"].summary())

fig, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
for name, model in models.items():
    effects = model.effects_["rate_marriage"]
    ax.plot(effects.index, effects - effects.iloc[0], "o-", label=f"{name} loss")
ax.set(xlabel="rating of the marriage", ylabel="effect on log(1 + time in affairs)", xticks=range(1, 6))
ax.legend()
plt.show()
