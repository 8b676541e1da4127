"""
Case study: which firms invest alike?
=====================================

Grunfeld followed eleven firms for twenty years. Each keeps a level of investment of its own, while
``SubgroupRegression`` fuses the firms' responses to their capital.
"""

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

import fusionkit as fk

data = sm.datasets.grunfeld.load_pandas().data
model = fk.SubgroupRegression.from_formula(
    "np.log(invest) ~ np.log(value) + np.log(capital)",
    data,
    groups="firm",
    slopes="np.log(capital)",
    fixed_effects=True,
).fit()
print(model.members().sort_values("cluster"))

fig, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
fk.plot.coefficient_paths(model, ax=left)
fk.plot.selection_curve(model, ax=right)

# %%
# A firm's errors last for years, and once that is allowed for, one slope will do for all. Two clusters can
# still be asked for. With ``groups``, errors are clustered by default. Eleven firms are too few for that, so
# these allow for correlation over two years within each firm.

print(model.set_params(n_clusters=2).fit().members().sort_values("cluster"))
firms = data.firm.factorize()[0]
print(model.refit("hac-panel", cov_kwds={"groups": firms, "maxlags": 2}).summary().tables[1])

# %%
# Those errors take the clusters as known. Here the first twelve years choose the clusters, and the last
# eight test them. The intervals then overlap: the difference in slopes does not carry over.

is_late = (data.year > 1946).to_numpy()
honest = model.honest(is_late)
print(honest.members().sort_values("cluster"))
results = honest.refit("hac-panel", cov_kwds={"groups": firms[is_late], "maxlags": 2})
print(np.round(results.conf_int().assign(coef=results.params), 2))
plt.show()
