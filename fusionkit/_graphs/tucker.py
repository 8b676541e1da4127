"""Denoise a tensor before its graphs are built (Chi, Gaines, Sun, Zhou and Yang 2020).

A slice has so many entries that noise swamps its distances to the others. A checkerboard has low
multilinear rank, so a Tucker decomposition keeps it and drops nearly all the noise.
"""

import math

import numpy as np

from fusionkit._graphs.embedding import LEAST_RANK, WILD_REACH, centred, noise_level, principal_axes
from fusionkit._prox.block import unfold
from fusionkit._utils.types import Floats

_SWEEPS = 5


def denoised_slices(tensor: Floats, reach: float = WILD_REACH) -> Floats:
    """Return a short row for each slice of mode 0, such that the rows lie as the denoised slices do.

    The tensor has no holes. Its cells are first clipped at ``reach`` median absolute deviations. The rank of
    each mode is its number of singular values beyond the reach of noise, and at most 50.
    """
    import tensorly
    from tensorly.decomposition import tucker

    tensor, unit = centred(tensor, reach)
    if not tensor.any():
        return np.zeros((len(tensor), 1))
    fibres = [unfold(tensor, mode).T for mode in range(tensor.ndim)]
    spectra, bases = zip(*map(principal_axes, fibres), strict=True)
    # Signal can only raise a mode's median value, so the least estimate is the best one.
    noise, ranks = min(map(noise_level, spectra, map(np.shape, fibres))), []
    for values, basis, matrix in zip(spectra, bases, fibres, strict=True):
        found = int(np.count_nonzero(values > noise * np.sqrt(matrix.shape).sum()))
        ranks.append(min(basis.shape[1], max(found, LEAST_RANK)))
    ranks = [min(rank, math.prod(ranks) // rank) for rank in ranks]
    factors = [basis[:, :rank] for basis, rank in zip(bases, ranks, strict=True)]
    with tensorly.backend_context("numpy", local_threadsafe=True):
        core = tensorly.tenalg.multi_mode_dot(tensor, factors, transpose=True)
        core, factors = tucker(tensor, ranks, init=(core, factors), n_iter_max=_SWEEPS, tol=0)
    rows = factors[0] @ unfold(core, 0)
    return unit * rows @ principal_axes(rows)[1]
