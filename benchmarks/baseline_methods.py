"""Three published methods for the operator. Their steps are derived here, and may differ from the papers'.

Each minimises ``1/2 ||X - U||^2 + sum_e radii[e] * ||U[i] - U[j]||``, and yields its state after every pass
over the edges, for ever. The loops over edges are compiled, as those of the back ends are.
"""

import itertools

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# The schedules of the step and of the penalty: a compromise among a few, on the problems of baselines.py.
FIRST_STEP, PATIENCE = 2.0, 5.0


def frank_wolfe(X, edges, radii):
    """Norm inf, on the dual, whose balls have 2p vertices (after Hocking et al. 2011). Yields the dual.

    The steps are pairwise (after Lacoste-Julien and Jaggi 2015), edge by edge, with exact line search.
    """
    U, Z = X.copy(), np.zeros((len(edges), X.shape[1]))
    while True:
        _pairwise_steps(U, Z, edges, radii)
        yield Z


@numba.njit(fastmath=True)
def _pairwise_steps(U, Z, edges, radii):
    for edge in range(len(edges)):
        u, v, z = U[edges[edge, 0]], U[edges[edge, 1]], Z[edge]
        toward, best, away, worst, slack = 0, 0.0, 0, np.inf, radii[edge]
        for k in range(len(z)):
            slope = u[k] - v[k]
            if abs(slope) > best:
                toward, best = k, abs(slope)
            if z[k] != 0:
                slack -= abs(z[k])
                if (signed_slope := slope if z[k] > 0 else -slope) < worst:
                    away, worst = k, signed_slope
        sign, away_sign, mass = np.sign(u[toward] - v[toward]), np.sign(z[away]), abs(z[away])
        if slack > 1e-12 * radii[edge] and worst > 0:  # the origin holds the slack, and is the worst atom
            away_sign, worst, mass = 0.0, 0.0, slack
        if best > worst:
            squared_length = (sign - away_sign) ** 2 if toward == away else 1 + away_sign**2
            step = min(mass, (best - worst) / (2 * squared_length))
            for k, change in ((away, -step * away_sign), (toward, step * sign)):
                z[k] += change
                u[k] -= change
                v[k] += change


def incremental(X, edges, radii):
    """Norm 2, by proximal steps on one edge at a time (after Panahi et al. 2017). Yields the centroids.

    A row's loss is shared among its edges. Each pass has a new random order, and a shorter step.
    """
    U, rng = X.copy(), np.random.default_rng(0)
    degrees = np.bincount(edges.ravel(), minlength=len(X))
    for done in itertools.count(1):
        step = FIRST_STEP / done
        _proximal_steps(U, X, edges, radii, step / (degrees + step), step, rng.permutation(len(edges)))
        yield U


@numba.njit(fastmath=True)
def _proximal_steps(U, X, edges, radii, pulls, step, order):
    for edge in order:
        i, j, squares = edges[edge, 0], edges[edge, 1], 0.0
        for k in range(U.shape[1]):
            U[i, k] += pulls[i] * (X[i, k] - U[i, k])
            U[j, k] += pulls[j] * (X[j, k] - U[j, k])
            squares += (U[i, k] - U[j, k]) ** 2
        if squares > 0:
            soft_i, soft_j = step * (1 - pulls[i]), step * (1 - pulls[j])
            force = min(1 / (soft_i + soft_j), radii[edge] / np.sqrt(squares))
            for k in range(U.shape[1]):
                flow = force * (U[i, k] - U[j, k])
                U[i, k] -= soft_i * flow
                U[j, k] += soft_j * flow


def proximal_distance(X, edges, radii):
    """Norm 2, with a rising penalty that ties V to D U (after Chen et al. 2015). Yields the centroids.

    The squared distance from that subspace is majorised by the distance from the last projection, with
    Nesterov's momentum (after Keys, Zhou and Lange 2019). One sparse factorisation serves every projection.
    """
    identity = sparse.eye_array(len(X), format="csr")
    D = identity[edges[:, 0]] - identity[edges[:, 1]]
    solve = splu((identity + D.T @ D).tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve
    projection = previous = X
    for done in itertools.count():
        anchor, rho = projection + done / (done + 3) * (projection - previous), ((1 + done) / PATIENCE) ** 2
        total = (X + rho * anchor) / (1 + rho)
        _add_shrunk_differences(total, anchor, edges, radii / rho)
        previous, projection = projection, np.ascontiguousarray(solve(total))
        yield projection


@numba.njit(fastmath=True)
def _add_shrunk_differences(total, U, edges, thresholds):
    for edge in range(len(edges)):
        i, j, squares = edges[edge, 0], edges[edge, 1], 0.0
        for k in range(U.shape[1]):
            squares += (U[i, k] - U[j, k]) ** 2
        if squares > thresholds[edge] ** 2:
            kept = 1 - thresholds[edge] / np.sqrt(squares)
            for k in range(U.shape[1]):
                total[i, k] += kept * (U[i, k] - U[j, k])
                total[j, k] -= kept * (U[i, k] - U[j, k])
