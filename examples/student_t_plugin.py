"""
Student's t as a plugin
=======================

Under Student's t, a wild value has almost no pull on its centre. The loss is not convex, which is measured
and need not be declared, so its fit is a local solution and has no duality gap. Here a tenth of the cells of
the iris table are replaced by nonsense.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk


@dataclass(frozen=True)
class StudentT(fk.Loss):
    """Minus the log-likelihood of Student's t with the location u, up to a constant."""

    df: float = 3.0
    scale: float = 1.0

    def value(self, x, u):
        return (self.df + 1) / 2 * np.log1p(((x - u) / self.scale) ** 2 / self.df)

    def gradient(self, x, u):
        return (self.df + 1) * (u - x) / (self.df * self.scale**2 + (x - u) ** 2)


fk.testing.check_loss(StudentT())
clean, species = load_iris(return_X_y=True)
rng = np.random.default_rng(0)
X = np.where(rng.random(clean.shape) < 0.1, rng.uniform(-50, 100, clean.shape), clean)

fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharex=True, sharey=True, layout="constrained")
for ax, (name, loss) in zip(
    axes, {"squared": "squared", "Student's t": StudentT(scale=0.3)}.items(), strict=True
):
    fit = fk.cluster(X, 3, loss=loss)
    print(f"{name}: ARI {adjusted_rand_score(species, fit.labels):.2f}, centres\n{fit.centers.round(1)}")
    ax.scatter(*clean[:, 2:].T, c=fit.labels, s=14, cmap="Dark2", vmax=8)
    ax.set(title=f"Clusters under the {name} loss", xlabel="true petal length")
axes[0].set(ylabel="true petal width")
plt.show()
