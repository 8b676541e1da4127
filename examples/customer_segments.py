"""
Customer segments
=================

A simulated shop has four kinds of customer, in unequal numbers. Its table mixes numbers, a yes-or-no
answer, categories and an ordered plan. The region means nothing, and a tenth of the ages are unknown. The
mixed loss takes the table as it is, with a loss for each type of column, as in Wang and Allen (2021).

The categories show no groups beyond those of the numbers, so the default graph does about as well as one of
the numbers alone. On these round groups the usual recipe is a little better: impute, scale, encode one-hot
and run k-means.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk

KINDS = np.array(["family", "student", "retired", "business"])


def draw_customers(rng, n=600):
    kind = rng.choice(4, n, p=[0.45, 0.25, 0.2, 0.1])

    def level(names, chances, ordered=False):
        codes = rng.multinomial(1, np.array(chances)[kind]).argmax(axis=1)
        return pd.Categorical.from_codes(codes, names, ordered=ordered)

    channels = [[0.75, 0.15, 0.1], [0.1, 0.85, 0.05], [0.1, 0.05, 0.85], [0.85, 0.1, 0.05]]
    plans = [[0.15, 0.8, 0.05], [0.85, 0.15, 0], [0.75, 0.25, 0], [0, 0.15, 0.85]]
    columns = {
        "age": rng.normal(np.array([41, 23, 69, 45])[kind], np.array([7, 3, 6, 9])[kind]).round(),
        "log basket": rng.normal(np.log([90, 20, 40, 300])[kind], 0.4),
        "orders": rng.poisson(np.array([24, 12, 8, 40])[kind]),
        "coupons": rng.random(n) < np.array([0.7, 0.85, 0.2, 0.05])[kind],
        "channel": level(["web", "app", "store"], channels),
        "plan": level(["free", "plus", "premium"], plans, ordered=True),
        "region": rng.choice(["north", "east", "south", "west"], n),
    }
    return pd.DataFrame(columns).assign(age=lambda frame: frame.age.mask(rng.random(n) < 0.1)), KINDS[kind]


scores = []
for seed in range(3):
    customers, kinds = draw_customers(np.random.default_rng(seed))
    numbers = customers.select_dtypes("number")
    scaled = (numbers - numbers.mean()) / numbers.std()
    encoded = scaled.fillna(0).join(pd.get_dummies(customers.drop(columns=numbers.columns)))
    fit = fk.cluster(customers, 4, loss="mixed", graph=fk.build_graph(scaled))
    found = {
        "mixed loss, default graph": fk.cluster(customers, 4, loss="mixed").labels,
        "mixed loss, graph of the numbers": fit.labels,
        "k-means": KMeans(4, n_init=10, random_state=0).fit_predict(encoded),
    }
    scores.append({name: adjusted_rand_score(kinds, labels) for name, labels in found.items()})

print("Mean ARI of 3 draws:", pd.DataFrame(scores).mean().round(2).to_string(), sep="\n")
print(fit.markers(n=2).round(2))

fk.plot.heatmap(fit, row_annotations={"kind": kinds})
plt.show()
