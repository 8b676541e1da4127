"""
Case study: who visits the doctor?
==================================

The RAND Health Insurance Experiment assigned families to plans at random, and counted their visits to a
doctor in 20,190 person-years. ``FusedGLM`` finds which plans, and which states of health, differ.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import fusionkit as fk

raw = sm.datasets.randhie.load_pandas().data
grades = ["excellent", "good", "fair", "poor"]
data = pd.DataFrame(
    {
        "visits": raw.mdvis,
        "coinsurance": pd.Categorical(np.expm1(raw.lncoins).round().astype(int), ordered=True),
        "diseases": pd.cut(raw.disea, [0, 3, 6, 9, 12, 15, 18, 21, 25, 30, 35, 60], right=False),
        "health": pd.Categorical.from_codes(raw.hlthg + 2 * raw.hlthf + 3 * raw.hlthp, grades, ordered=True),
        "limited": raw.physlm,
        "deductible": raw.idp,
    }
)

# %%
# The counts vary far more than Poisson counts would, and most where their mean is large. A negative binomial
# loss weighs the rows accordingly, with the dispersion of the unfused model.
# Each ordered factor fuses along a chain, and the numeric terms bear no penalty.

formula = "visits ~ coinsurance + diseases + health + limited + deductible"
alpha = sm.NegativeBinomial.from_formula(formula, data).fit(method="newton", disp=False).params["alpha"]
model = fk.FusedGLM.from_formula(formula, data, loss=fk.losses.NegativeBinomial(alpha)).fit()
print(model.members())
model.plot()

# %%
# The choice of gamma:

model.result_.selection.plot()

# %%
# Rate ratios to report. One half of the rows chooses the clusters and the other estimates them, so the
# intervals owe nothing to the selection. The file does not say which rows are one person's, so they
# are taken as independent, and the intervals are still somewhat too narrow.

honest = model.honest()
results = honest.refit("HC0")
print(np.exp(results.conf_int().set_axis(["low", "high"], axis=1).assign(ratio=results.params)).round(2))
plt.show()
