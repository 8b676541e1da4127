"""Denoise a matrix or tensor before its graphs are built (Chi, Gaines, Sun, Zhou and Yang 2020).

A slice has so many entries that noise swamps its distances to the others. A checkerboard has low
multilinear rank, so a Tucker decomposition keeps it and drops nearly all the noise.
"""

import math
from collections.abc import Sequence

import numpy as np

from fusionkit._graphs.holes import completed
from fusionkit._graphs.space import first_copies
from fusionkit._prox.block import unfold
from fusionkit._utils.types import Floats

# In median absolute deviations. The second only keeps one wild cell from using up every digit.
ROBUST_REACH, WILD_REACH = 4.0, 1e5
_SWEEPS = 5
LEAST_RANK = 4  # in fewer dimensions, noise leaves gaps that pass for clusters


def denoised_slices(tensor: Floats, modes: Sequence[int], *, robust: bool = False) -> dict[int, Floats]:
    """For each of ``modes``, one short row per slice, as far apart as the denoised slices are."""
    import tensorly
    from tensorly.decomposition import tucker

    filled, unit = centred(tensor, modes, ROBUST_REACH if robust else WILD_REACH)
    filled = completed(unfold(np.where(np.isnan(tensor), np.nan, filled), 0)).reshape(tensor.shape)
    if not filled.any():
        return {mode: np.zeros((tensor.shape[mode], 1)) for mode in modes}
    spectra = [_left_singular(unfold(filled, mode)) for mode in range(tensor.ndim)]
    ranks = _ranks([values for values, _ in spectra], tensor.shape)
    factors = [vectors[:, :rank] for (_, vectors), rank in zip(spectra, ranks, strict=True)]
    with tensorly.backend_context("numpy", local_threadsafe=True):
        core = tensorly.tenalg.multi_mode_dot(filled, factors, transpose=True)
        core, factors = tucker(filled, ranks, init=(core, factors), n_iter_max=_SWEEPS, tol=0)
    points = {}
    for mode in modes:
        values, vectors = _left_singular(unfold(core, mode))
        points[mode] = unit * (factors[mode] @ (vectors * values))[first_copies(unfold(tensor, mode))]
    return points


def centred(tensor: Floats, modes: Sequence[int], reach: float) -> tuple[Floats, float]:
    """The tensor less what all slices share, clipped, with zero in its holes, and its unit."""
    seen = (~np.isnan(tensor)).any(axis=tuple(modes), keepdims=True)
    rest = np.nan_to_num(tensor - np.nanmedian(np.where(seen, tensor, 0), tuple(modes), keepdims=True))
    unit = float(np.median(np.abs(rest[rest != 0]))) if rest.any() else 1.0
    return np.clip(rest / unit, -reach, reach), unit


def _left_singular(matrix: Floats) -> tuple[Floats, Floats]:
    """Singular values, falling, and their left vectors."""
    if matrix.shape[1] > matrix.shape[0]:
        matrix = np.transpose(np.linalg.qr(matrix.T, mode="r"))
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return values, vectors


def noise_edge(values: Floats, shape: tuple[int, ...]) -> float:
    """The largest singular value of a matrix of noise that has the same median one (Marchenko-Pastur)."""
    return _noise_level(values, shape) * sum(map(math.sqrt, shape))


def _noise_level(values: Floats, shape: Sequence[int]) -> float:
    return float(np.median(values)) / math.sqrt(max(shape) - min(shape) / 3)


def _ranks(spectra: list[Floats], shape: tuple[int, ...]) -> list[int]:
    """The number of singular values beyond the reach of noise in each mode."""
    sides = [sorted((n, math.prod(shape) // n)) for n in shape]
    # Signal can only raise a mode's median value, so the least estimate is the best one.
    noise = min(map(_noise_level, spectra, sides))
    ranks = []
    for values, (short, long) in zip(spectra, sides, strict=True):
        found = np.count_nonzero(values > max(noise * (short**0.5 + long**0.5), 1e-12 * values[0]))
        ranks.append(min(short, max(int(found), LEAST_RANK)))
    return [min(rank, math.prod(ranks) // rank) for rank in ranks]
