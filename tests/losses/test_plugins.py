import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from small_data import Expectile, two_blobs

import fusionkit as fk

EXAMPLE = Path(__file__).parents[2] / "examples" / "expectile_plugin"


@pytest.mark.slow
def test_the_example_package_installs_and_its_loss_works_by_name(tmp_path, monkeypatch):
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, EXAMPLE], check=True)
    monkeypatch.syspath_prepend(tmp_path)
    assert "expectile" in fk.losses.available()
    fk.testing.check_loss("expectile")
    X = two_blobs()
    expected = [[stats.expectile(column, 0.8) for column in half.T] for half in np.split(X, 2)]
    np.testing.assert_allclose(fk.cluster(X, loss="expectile").centers, expected, atol=1e-6)


@pytest.fixture
def publish(tmp_path, monkeypatch):
    def write(package, line):
        folder = tmp_path / f"{package}-1.0.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (folder / "entry_points.txt").write_text(f"[fusionkit.losses]\n{line}\n")
        monkeypatch.syspath_prepend(tmp_path)

    return write


def test_a_broken_plugin_hurts_only_its_users_and_shadows_nothing(publish):
    publish(
        "broken", "broken = no_such_module:Loss\nhuber = no_such_module:Loss\nfine = small_data:Expectile"
    )
    assert [fk.cluster(two_blobs(), 2, loss=name).n_clusters for name in ("huber", "fine")] == [2, 2]
    with pytest.raises(ValueError, match=r"'broken'.*failed to load.*no_such_module"):
        fk.cluster(two_blobs(), loss="broken")


def test_a_name_claimed_twice_names_both_packages(publish):
    publish("first", "twice = small_data:Expectile")
    publish("second", "twice = small_data:Expectile")
    with pytest.raises(ValueError, match="'first' and 'second'"):
        fk.cluster(two_blobs(), loss="twice")


FAULTS = {"NaN": lambda u: u * np.nan, "shape": lambda u: u[:1], "ZeroDivisionError": lambda u: 1 / 0}


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster])
@pytest.mark.parametrize("method", ["value", "gradient", "curvature"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_plugin_is_named_with_its_method(fault, method, verb):
    faulty = type("Faulty", (Expectile,), {method: lambda self, x, u: FAULTS[fault](u)})
    with pytest.raises(ValueError, match=rf"Faulty\.{method}.*{fault}"):
        verb(two_blobs(), gamma=1.0, loss=faulty())


class WrongAbove(fk.Loss):
    def value(self, x, u):
        return (u - x) ** 2 * np.where(u > x, 2, 1)

    def gradient(self, x, u):
        return 2 * (u - x)


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, loss: fk.cluster(X, gamma=1.0, loss=loss),
        lambda X, loss: fk.ClusteredLasso(loss=loss).fit(X[:, 1:], X[:, 0]),
    ],
)
def test_a_gradient_that_belies_its_value_is_refused(fit):
    with pytest.raises(ValueError, match=r"WrongAbove\.gradient .* is not the derivative of value"):
        fit(np.random.default_rng(0).normal(size=(30, 3)), WrongAbove())


class Declared(WrongAbove):
    smooth = convex = True
    robust = False


class HalfTheSlope(fk.losses.ArrayLoss):
    def value(self, U):
        return np.sum(self.weights * (U - self.x) ** 2)

    def gradient(self, U):
        return self.weights * (U - self.x)


@pytest.mark.parametrize("loss", [Declared, HalfTheSlope])
def test_a_wrong_gradient_is_refused_whatever_the_kind_of_loss(loss):
    with pytest.raises(ValueError, match=rf"{loss.__name__}\.gradient .* is not the derivative of value"):
        fk.cluster(np.random.default_rng(0).normal(size=(30, 3)), gamma=1.0, loss=loss())
