"""The GPU against two cores, against its own memory, and against PyClustrPath.

Run the sections that end in ``on_cpu`` under ``taskset -c 0,1``. The others need a GPU.
"""

import argparse
import contextlib
import cProfile
import pathlib
import pstats
import tempfile
import time

import numpy as np
from common import print_table, run_sections, timed
from growth import gaussian_blobs
from scipy.io import loadmat
from sklearn.datasets import load_digits, make_moons
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._graphs.space import Space, spread_searches
from fusionkit._prox.block import Block

GAMMAS = np.geomspace(1e-3, 300, 10)


def _moons(n):
    return make_moons(n, noise=0.06, random_state=0)[0]


def _once(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def _million_rows(device):
    """Whole calls, from numpy arrays to a ``Path``, on a graph that is built beforehand."""
    X, small = _moons(10**6), _moons(250_000 if device == "cuda" else 30_000)
    graph = fk.build_graph(X)
    print(f"{len(graph.edges):,} edges\n")

    def row(method):
        fk.cluster_path(small, GAMMAS, method=method, device=device)  # compile
        seconds, path = _once(lambda: fk.cluster_path(X, GAMMAS, graph=graph, method=method, device=device))
        objectives = " ".join(f"{value:.9g}" for value in path.objectives)
        return (
            method,
            seconds,
            sum(point.n_iter for point in path._path.points),
            bool(np.all(path.converged)),
            objectives,
        )

    print_table(
        ["path", "seconds", "iterations", "converged", "objectives"], map(row, ["agglomerative", "exact"])
    )


def million_rows_on_gpu(_):
    _million_rows("cuda")


def million_rows_on_cpu(_):
    _million_rows("cpu")


def _default_call(device):
    """The second of two default calls, so that nothing is compiled."""
    X, truth = gaussian_blobs(100_000, 50)
    fk.cluster(X if device == "cuda" else X[:30_000], device=device)
    seconds, fit = _once(lambda: fk.cluster(X, device=device))
    row = "100,000 x 50 blobs", seconds, fit.n_clusters, adjusted_rand_score(truth, fit.labels), fit.converged
    print_table(["data", "seconds", "clusters", "ARI", "converged"], [row])
    return X


def default_call_on_gpu(_):
    X = _default_call("cuda")
    with cProfile.Profile() as profile:
        fk.cluster(X, device="cuda")
    pstats.Stats(profile).strip_dirs().sort_stats("cumulative").print_stats(90)


def default_call_on_cpu(_):
    _default_call("cpu")


def search(_):
    """The 16 nearest of each row: exactly on the card, and as the CPU finds them on this process's cores."""

    def seconds(X, device):
        with spread_searches(None, device):
            space = Space(X)
        return _once(lambda: space.nearest(np.arange(len(X)), 16))[0]

    for device in ("cuda", "cpu"):
        seconds(gaussian_blobs(100_000, 50)[0], device)  # compile
    tables = (gaussian_blobs(n, 50)[0] for n in (100_000, 300_000, 10**6))
    rows = ((f"{len(X):,} x 50", seconds(X, "cuda"), seconds(X, "cpu")) for X in tables)
    print_table(["blobs", "GPU seconds", "CPU seconds"], rows)


def _iteration_seconds(target, blocks, dtype):
    import cupy

    from fusionkit._cuda.ama import CudaAma
    from fusionkit._cuda.problem import CudaProblem
    from fusionkit._cuda.residence import Residence

    homes = [
        Residence.of(cupy.asarray(b.edges), target.shape[b.mode], may_reorder=len(blocks) == 1)
        for b in blocks
    ]
    on_device = homes[0].send("target", target, homes[0].row_order)
    problem = CudaProblem(on_device, cupy.ones((1, 1)), tuple(map(Residence.block, homes, blocks)))
    backend = CudaAma(problem, problem.zero_duals(), dtype)
    backend.advance(100)
    cupy.cuda.Device().synchronize()
    return timed(lambda: (backend.advance(100), cupy.cuda.Device().synchronize()), 0.3)[0] / 100


def bandwidth(_):
    """The fewest bytes that an iteration must move, against a copy on the card. Both exceed its cache."""
    import cupy

    source = cupy.random.random(2**28, cupy.float32)
    copy = cupy.empty_like(source)
    seconds = timed(
        lambda: ([cupy.copyto(copy, source) for _ in range(20)], cupy.cuda.Device().synchronize())
    )[0]
    card = 40 * source.nbytes / seconds / 1e9
    print(f"{cupy.cuda.runtime.getDeviceProperties(0)['name'].decode()} copies {card:,.0f} GB/s\n")
    rng, graphs = np.random.default_rng(0), {}

    def row(shape, n_modes, norm, dtype):
        for n in set(shape[:n_modes]) - set(graphs):
            graphs[n] = fk.build_graph(_moons(n))
        blocks = [
            Block(mode, graphs[n].edges, graphs[n].weights, norm) for mode, n in enumerate(shape[:n_modes])
        ]
        target, size = rng.normal(size=shape), np.dtype(dtype).itemsize
        seconds = _iteration_seconds(target, blocks, dtype)
        # Per edge: two duals read, one written and gathered; a radius and a step; two ends and two codes.
        moved = sum(len(b.edges) * (size * (4 * b.width(shape) + 2) + 16) for b in blocks)
        moved += 5 * size * target.size
        rate, name = moved / seconds / 1e9, " x ".join(f"{n:,}" for n in shape)
        return name, n_modes, norm, np.dtype(dtype).name, 1e6 * seconds, f"{rate:,.0f}", rate / card

    cases = [((10**6, p), 1, 2, np.float32) for p in (2, 10)] + [((10**6, 2), 1, 2, np.float64)]
    cases += [((200_000, 64), 1, norm, np.float32) for norm in (2, 1, np.inf)]
    cases += [((20_000, 500), 2, 2, np.float32)]
    header = ["array", "blocks", "norm", "precision", "µs per iteration", "GB/s", "share"]
    print_table(header, (row(*case) for case in cases))


def _rival_problems(pyclustrpath):
    """Rows, and gammas from the largest down. On its own data they span the range of its demo."""
    yield "moons, 10,000 x 2", _moons(10_000), np.geomspace(1, 0.001, 10)
    yield "digits, 1,797 x 64", load_digits().data / 16, np.geomspace(0.5, 0.01, 10)
    demos = pathlib.Path(pyclustrpath.__file__).parents[1] / "demo/data/real_data"
    if demos.exists():
        X = loadmat(demos / "MNIST_test.mat")["X"].T.astype(float)
        yield f"its MNIST, {len(X):,} x {X.shape[1]}", X, np.linspace(0.69, 0.48, 10)


def _objective(X, graph, gamma, centroids):
    differences = centroids[graph.edges[:, 0]] - centroids[graph.edges[:, 1]]
    return np.sum((X - centroids) ** 2) / 2 + gamma * graph.weights @ np.linalg.norm(differences, axis=1)


def rival(_, device="cuda"):
    """Its fast AMA and we, on its graph, judged by the objective. Our tol is its accuracy, if finer."""
    try:
        import pyclustrpath
        import torch
    except ImportError as error:
        return print(f"PyClustrPath does not import: {error}")

    def theirs(data, gammas, max_iter=20_000):
        solver = pyclustrpath.ConvexClusterSolver(
            method="fast_ama",
            gamma_list=gammas,
            stop_tol=1e-6,
            max_iter=max_iter,
            use_kkt=False,
            device=device,
        )
        return [(solution / data.max_dist).cpu().numpy().T for solution in solver.solve(data)]

    def row(name, X, gammas):
        data = pyclustrpath.DataProcessor(X=torch.tensor(X.T.copy()), k=10, device=device)
        X = np.ascontiguousarray(data.X.cpu().numpy().T)  # it solves in units of the largest distance
        graph = fk.Graph(len(X), data.unique_pairs.cpu().numpy(), data.weightVector.cpu().numpy().ravel())

        def ours(tol):
            seconds, path = timed(lambda: fk.cluster_path(X, gammas, graph=graph, tol=tol, device=device))
            return seconds, [point.centroids for point in reversed(path._path.points)]

        def objectives(solutions):
            return np.array([_objective(X, graph, *pair) for pair in zip(gammas, solutions, strict=True)])

        least = objectives(ours(1e-9)[1])
        theirs(data, gammas[-1:], 20)  # load its kernels
        seconds, solutions = _once(lambda: theirs(data, gammas))
        excess = float(np.max(objectives(solutions) / least - 1))
        our_seconds, solutions = ours(float(np.clip(excess, 1e-9, 1e-6)))
        return name, seconds, excess, our_seconds, float(np.max(objectives(solutions) / least - 1))

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it writes logs
        pyclustrpath.gv._init(argparse.Namespace(solver="", data="", stop_tol=1e-6))
        header = ["problem", "its seconds", "its excess", "our seconds", "our excess"]
        print_table(header, (row(*problem) for problem in _rival_problems(pyclustrpath)))


if __name__ == "__main__":
    sections = [default_call_on_gpu, default_call_on_cpu, search, million_rows_on_gpu, million_rows_on_cpu]
    run_sections(__doc__, [*sections, bandwidth, rival])
