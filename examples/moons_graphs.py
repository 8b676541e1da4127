"""
Graphs and weights
==================

Four kinds of graph by three kinds of weight, on two moons. Each panel is the fit with two clusters.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk

X, moon = make_moons(150, noise=0.07, random_state=0)
kinds, weights = ["mst", "dmst", "knn+mst", "complete"], ["inverse", "gaussian", "jaccard"]
fig, axes = plt.subplots(3, 4, figsize=(14, 8), layout="constrained", sharex=True, sharey=True)
for row, weight in zip(axes, weights, strict=True):
    for ax, kind in zip(row, kinds, strict=True):
        fit = fk.cluster(X, 2, graph=fk.build_graph(X, kind=kind, weights=weight))
        fk.plot.weight_graph(fit, ax=ax)
        ax.set(
            title=f"{kind}, {weight}: ARI {adjusted_rand_score(moon, fit.labels):.2f}", xlabel="", ylabel=""
        )
plt.show()
