"""The code in the README and the manual runs as it is written. Building the gallery runs the examples."""

import re
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fusionkit as fk

ROOT = Path(__file__).parents[2]


def code_of(page):
    return "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8")))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def tumours(monkeypatch):
    """The tutorial reads its table from a package. Without that, a simulated one has its form."""
    if find_spec("SurvSet"):
        return
    random, subtypes = np.random.default_rng(0), np.arange(60) % 3
    genes = pd.DataFrame(random.normal(2 * np.repeat(np.eye(3), 20, axis=1)[subtypes])).add_prefix(
        "num_gene_"
    )
    table = genes.assign(
        pid=range(60), event=random.integers(2, size=60), time=random.exponential(1 + subtypes)
    )
    module = SimpleNamespace(SurvLoader=lambda: SimpleNamespace(load_dataset=lambda _: {"df": table}))
    monkeypatch.setitem(sys.modules, "SurvSet.data", module)


def test_the_quickstart_reports_and_draws(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"), run_name="__main__")
    assert "clusters" in capsys.readouterr().out and (tmp_path / "heatmap.png").exists()


def test_every_model_is_in_the_gallery():
    code = "".join(script.read_text(encoding="utf-8") for script in ROOT.glob("examples/*.py"))
    models = [name for name in fk.__all__ if hasattr(getattr(fk, name), "fit")]
    verbs = {
        "ConvexClustering": "cluster",
        "ConvexBiclustering": "bicluster",
        "TensorCoclustering": "cocluster",
    }
    assert len(models) > len(verbs)
    assert not [name for name in models if not re.search(rf"fk\.{verbs.get(name, name)}\b", code)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_the_code_of_a_page_runs(page, tmp_path, tumours):
    script = tmp_path / "page.py"
    script.write_text(code_of(page), encoding="utf-8")
    assert "fk" in runpy.run_path(str(script), run_name="__main__")


def test_ci_runs_the_test_command_of_the_readme_and_then_the_rest():
    (command,) = (
        line for line in (ROOT / "README.md").read_text("utf-8").splitlines() if "bin/pytest" in line
    )
    script = (ROOT / ".ci" / "run").read_text()
    assert command in script
    assert command.endswith('-m "not slow"') and "pytest -n auto -m slow" in script
