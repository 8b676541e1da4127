"""What ``device=`` does on any machine, and the kernels under numba's simulator."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fusionkit as fk
from fusionkit._prox import devices

X = np.arange(12.0).reshape(4, 3) ** 2
CALLS = {
    "prox": lambda **options: fk.prox(X, fk.build_graph(X), 1.0, **options),
    **{
        call.__name__: lambda call=call, **options: call(X, **options)
        for call in (
            fk.cluster,
            fk.bicluster,
            fk.cocluster,
            fk.cluster_path,
            fk.bicluster_path,
            fk.cocluster_path,
        )
    },
    **{
        kind.__name__: lambda kind=kind, **options: kind(**options).fit(X)
        for kind in (fk.ConvexClustering, fk.ConvexBiclustering, fk.TensorCoclustering)
    },
}


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("name", CALLS)
def test_without_the_extra_the_error_says_what_to_install(name, monkeypatch):
    monkeypatch.setattr(devices, "find_spec", lambda _: None)
    monkeypatch.setattr("fusionkit._prox.settings.missing_gpu", devices.missing_gpu.__wrapped__)
    with pytest.raises(ValueError, match=r'NVIDIA GPU.*pip install "\.\[cuda\]"'):
        CALLS[name](device="cuda")


@pytest.mark.parametrize(
    ("numpy", "numba_cuda", "message"),
    [
        ("2.5.2", "0.30.4", r'0\.30\.4 cannot run with numpy 2\.5\.2.*pip install "numpy<2\.5"'),
        ("2.10.0", "0.9.0", "cannot run with numpy"),
        ("2.4.6", "0.30.4", "found no GPU"),
        ("2.5.2", "0.31.0", "found no GPU"),
    ],
)
def test_only_versions_that_cannot_work_together_are_refused(numpy, numba_cuda, message, monkeypatch):
    monkeypatch.setattr(devices, "find_spec", lambda _: True)
    monkeypatch.setattr(devices, "version", {"numpy": numpy, "numba-cuda": numba_cuda}.get)
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr("fusionkit._prox.settings.missing_gpu", devices.missing_gpu.__wrapped__)
    with pytest.raises(ValueError, match=message):
        fk.cluster(X, device="cuda")


@pytest.mark.parametrize("solver", ["ssnal", "admm", "sdca"])
def test_a_solver_with_no_gpu_form_is_refused(solver):
    with pytest.raises(ValueError, match=f"solver='{solver}' .*, so it has no GPU form"):
        fk.cluster(X, solver=solver, device="cuda")


@pytest.mark.parametrize("device", ["gpu", "cuda:0", None, 0])
def test_an_unknown_device_is_refused(device):
    with pytest.raises(ValueError, match="device must be 'cpu' or 'cuda'"):
        fk.cluster(X, device=device)


def test_the_default_device_imports_nothing_of_cuda():
    code = """
import sys, fusionkit as fk
fk.cluster([[0.0, 1], [1, 0], [9, 9], [9, 8]]).path
print([name for name in sys.modules if name.startswith(("cupy", "cuda", "numba.cuda", "numba_cuda"))])"""
    assert python("-c", code) == "[]"


@pytest.mark.slow
@pytest.mark.parametrize("file", ["test_arrays.py", "test_operator.py", "test_search.py", "test_verbs.py"])
def test_the_kernels_under_the_simulator(file):
    tests = Path(__file__).with_name("on_device") / file
    report = python("-m", "pytest", "-q", "-p", "no:cacheprovider", str(tests), NUMBA_ENABLE_CUDASIM="1")
    assert " passed" in report and "skipped" not in report
