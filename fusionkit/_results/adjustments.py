"""What a fit says of its effects: their values in the caller's terms, and where they may mislead."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from fusionkit._prox.block import unfold
from fusionkit._prox.partition import sum_by_label
from fusionkit._results.frames import frozen, like_slices
from fusionkit._spec.effects import Effects
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.views import on_link_scale, standardized_slices
from fusionkit._utils.reporting import warn
from fusionkit.losses import OffsetLoss, Squared
from fusionkit.selection._cut import Cut

#: A covariate is confounded if clusters explain this share of its variance, with a p-value below this.
_CONFOUNDED_SHARE, _CONFOUNDED_LEVEL = 0.2, 1e-3
#: Two clusters mirror each other if their profiles, free of their members' noise, correlate below this.
_MIRRORED = -0.7
_MOST_COMPARED, _MOST_NAMED = 300, 5


def effects_for_caller(layout: Layout) -> Effects:
    """The effects of the working slices in the caller's shape and names, with NaN for what was left out."""
    data, effects = layout.data, layout.effects or Effects._none(tuple(map(len, layout.kept)))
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
    if data.is_pandas and coefficients.ndim == 2:
        import pandas as pd

        coefficients = pd.DataFrame(coefficients, list(effects._names), data.names[1].copy(), copy=True)
    else:
        coefficients = frozen(coefficients)
    return replace(effects, coefficients=coefficients, _design=layout.spread(effects._design, 0, np.nan))


def effect_facts(spec: ModelSpec) -> list[tuple[str, str]]:
    """The lines of a summary that say what was taken out."""
    if (effects := spec.layout.effects) is None:
        return []
    facts = {
        "Own level and scale": " and ".join(map(spec.slices_of, effects.modes)),
        "Reversed": ", ".join(
            f"{np.sum(signs < 0):,} {spec.slices_of(mode)}"
            for mode, signs in enumerate(effects.signs)
            if signs.min() < 0
        ),
        "Covariate terms": str(len(effects._names) or ""),
    }
    return [(name, fact) for name, fact in facts.items() if fact]


def mirror_notes(spec: ModelSpec, cut: Cut) -> list[str]:
    """A note on the clusters of variables that are each other's reverse, unless signs were free already."""
    effects = spec.layout.effects
    mode = 0 if effects is not None and effects.modes == (0,) else spec.values.ndim - 1
    labels, count = cut.labels[mode], cut.partition.counts[mode] or 0
    if (
        labels is None
        or spec.loss is None
        or isinstance(spec.loss, OffsetLoss)
        or not 1 < count <= _MOST_COMPARED
    ):
        return []
    if effects is not None and effects.signs[mode].min() < 0:
        return []
    slices = np.nan_to_num(standardized_slices(unfold(on_link_scale(spec.values, spec.loss), mode)))
    sums, sizes = sum_by_label(slices, labels, count), np.bincount(labels)
    # The mean correlation between the members of two clusters, or between distinct members of one.
    pairs = np.outer(sizes, sizes) - np.diag(sizes)
    products = sums @ sums.T - np.diag(np.bincount(labels, np.sum(slices**2, axis=1)))
    means = np.divide(products / slices.shape[1], pairs, out=np.ones(pairs.shape), where=pairs > 0)
    within = np.sqrt(np.maximum(means.diagonal(), 1 / np.sqrt(slices.shape[1])))
    mirrored = np.argwhere(np.triu(means < _MIRRORED * np.outer(within, within), 1))
    named = ", ".join(f"{first} and {second}" for first, second in mirrored[:_MOST_NAMED])
    note = (
        f"Some clusters of {spec.slices_of(mode)} mirror each other: {named}. If one is the other in "
        "reverse, as with the items of a questionnaire, flip=True lets them join."
    )
    return [note] * bool(named)


def warn_of_confounding(spec: ModelSpec, cut: Cut) -> None:
    """Warn of covariates whose effects cannot be told from the differences between the rows' clusters."""
    effects, labels = spec.layout.effects, cut.labels[0]
    if effects is None or effects._design is None or labels is None:
        return
    design, n, count = effects._design, len(labels), cut.partition.counts[0] or 1
    if count == 1:
        # Clusters that coincide with a covariate have left with it, and only its large effect shows that.
        removed = np.tensordot(design, np.asarray(effects.coefficients), 1) / effects._factor()
        left = np.nanvar(on_link_scale(spec.values, spec.loss or Squared()), axis=0).sum()
        explained, total = np.array([np.var(removed, axis=0).sum()]), np.var(removed, axis=0).sum() + left
        degrees, names = max(np.linalg.matrix_rank(design), 1), ["the covariates"]
        finding = "take out {:.0%} of the variance and leave one cluster, so they may be"
    else:
        design = design - design.mean(axis=0)
        explained = np.sum(sum_by_label(design, labels, count) ** 2 / np.bincount(labels)[:, None], axis=0)
        total, degrees = np.sum(design**2, axis=0), count - 1
        names = [f"the covariate {name!r}" for name in effects._names]
        finding = "has {:.0%} of its variance between the clusters of rows, so it is"
    shares, rest = np.minimum(explained / np.maximum(total, 1e-300), 1 - 1e-15), n - degrees - 1
    worst = int(shares.argmax())
    p_value = fdtrc(degrees, rest, shares[worst] / (1 - shares[worst]) * rest / degrees)
    if shares[worst] > _CONFOUNDED_SHARE and p_value < _CONFOUNDED_LEVEL:
        warn(
            f"Here {names[worst]} {finding.format(shares[worst])} confounded with the clusters. Taking out a "
            "covariate also takes out what goes with it, so compare a fit without it."
        )
