"""What a fit says of its effects: their values in the caller's terms, and where they may mislead."""

from dataclasses import replace

import numpy as np
from scipy.special import betaincc

from fusionkit._prox.partition import sum_by_label
from fusionkit._results.frames import frozen, like_slices
from fusionkit._results.markers import cleaned_slices
from fusionkit._results.text import MOST_ROWS
from fusionkit._spec.coordinates import on_link_scale
from fusionkit._spec.effects import Effects
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.scaling import standardized_slices
from fusionkit._utils.reporting import warn
from fusionkit._utils.sparse_table import slabs
from fusionkit.losses import OffsetLoss, Squared
from fusionkit.selection._cut import Cut

#: A covariate is confounded if clusters explain this share of its variance, with a p-value below this.
_CONFOUNDED_SHARE, _CONFOUNDED_LEVEL = 0.2, 1e-3
#: Two clusters mirror each other if their profiles, free of their members' noise, correlate below this.
_MIRRORED = -0.7
_MOST_COMPARED = 300


def effects_of(layout: Layout) -> Effects:
    """Return the effects of the working array of ``layout``, which take nothing out if it has none."""
    return layout.effects or Effects._none(tuple(map(len, layout.kept)))


def effects_for_caller(layout: Layout) -> Effects:
    """Return the fit's effects in the caller's shape and names, with NaN for the slices left out."""
    data, effects = layout.data, effects_of(layout)
    levels, scales, signs = (
        tuple(
            like_slices(data, m, layout.spread(vector, m, np.nan), name) for m, vector in enumerate(vectors)
        )
        for name, vectors in (("level", effects.levels), ("scale", effects.scales), ("sign", effects.signs))
    )
    effects = replace(effects, levels=levels, scales=scales, signs=signs)
    if effects._design is None:
        return effects
    coefficients = np.asarray(effects.coefficients)
    for mode in range(1, coefficients.ndim):
        coefficients = layout.spread(coefficients, mode, np.nan, axis=mode)
    coefficients = frozen(coefficients)
    if data.is_pandas and coefficients.ndim == 2:
        import pandas as pd

        coefficients = pd.DataFrame(coefficients, list(effects._names), data.names[1].copy(), copy=True)
    return replace(effects, coefficients=coefficients, _design=layout.spread(effects._design, 0, np.nan))


def effect_facts(spec: ModelSpec) -> dict[str, str]:
    """Return the summary's facts on the levels, scales, signs and covariates that were taken out, by name."""
    effects = effects_of(spec.layout)
    flips = [np.sum(signs < 0) for signs in effects.signs]
    facts = {
        "Own level and scale": " and ".join(map(spec.slices_of, effects.modes)),
        "Reversed": ", ".join(f"{n:,} {spec.slices_of(mode)}" for mode, n in enumerate(flips) if n),
        "Covariate terms": str(len(effects._names) or ""),
    }
    return {name: fact for name, fact in facts.items() if fact}


def mirror_notes(spec: ModelSpec, cut: Cut) -> list[str]:
    """Return a note that names clusters of variables which are each other's reverse, or else no note.

    Two clusters are so if the mean correlation between their members is well below zero, compared with the
    mean correlations within each of them.
    """
    effects = effects_of(spec.layout)
    mode = 0 if effects.modes == (0,) else spec.values.ndim - 1
    labels, count = np.asarray(cut.labels[mode]), cut.partition.counts[mode] or 0
    if (
        spec.loss is None
        or isinstance(spec.loss, OffsetLoss)
        or effects.signs[mode].min() < 0
        or not 1 < count <= _MOST_COMPARED
    ):
        return []
    slices = standardized_slices(cleaned_slices(spec, mode))
    sizes, width = np.bincount(labels), slices.shape[1]
    sums = [sum_by_label(np.nan_to_num(slab), labels, count) for slab in slabs(slices, 1)]
    profiles = np.hstack(sums) / sizes[:, None]
    between = profiles @ profiles.T / width
    # A cluster's product with itself includes each member's correlation of 1 with itself.
    within = np.where(sizes > 1, (sizes * between.diagonal() - 1) / np.maximum(sizes - 1, 1), 1).clip(
        width**-0.5
    )
    mirrored = np.argwhere(np.triu(between < _MIRRORED * np.sqrt(np.outer(within, within))))
    named = ", ".join(f"{first} and {second}" for first, second in mirrored[:MOST_ROWS])
    return bool(named) * [
        f"Some clusters of {spec.slices_of(mode)} mirror each other: {named}. If one is the other in "
        "reverse, as with the items of a questionnaire, flip=True lets them join."
    ]


def warn_of_confounding(spec: ModelSpec, cut: Cut) -> None:
    """Warn of covariates whose effects cannot be told from the differences between the rows' clusters."""
    effects, labels = effects_of(spec.layout), cut.labels[0]
    if effects._design is None or labels is None:
        return
    design, count = effects._design, labels.max() + 1
    if count == 1:
        # Clusters that coincide with a covariate have left with it, and only its large effect shows that.
        removed = np.tensordot(design, np.asarray(effects.coefficients), 1) / effects._factor()
        explained = np.var(removed, axis=0).sum()
        total = explained + np.nanvar(on_link_scale(spec.values, spec.loss or Squared()), axis=0).sum()
        share, degrees = explained / (total or 1), max(np.linalg.matrix_rank(design), 1)
        finding = f"the covariates take out {share:.0%} of the variance and leave one cluster, so they may be"
    else:
        scores = standardized_slices(design.T).T
        shares = np.sum(sum_by_label(scores, labels, count) ** 2 / np.bincount(labels)[:, None], axis=0)
        share, degrees, name = shares.max() / len(labels), count - 1, effects._names[shares.argmax()]
        finding = (
            f"the covariate {name!r} has {share:.0%} of its variance between the clusters of rows, so it is"
        )
    # Without any relation, a share of explained variance has this beta law.
    p_value = betaincc(degrees / 2, (len(labels) - degrees - 1) / 2, min(share, 1))
    if share > _CONFOUNDED_SHARE and p_value < _CONFOUNDED_LEVEL:
        warn(
            f"Here {finding} confounded with the clusters. Taking out a "
            "covariate also takes out what goes with it, so compare a fit without it."
        )
