import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris
from small_data import checkerboard, two_blobs

import fusionkit as fk


def test_the_finding_comes_before_the_clusters_and_those_before_the_solve():
    summary = fk.bicluster(checkerboard()).summary()
    for text in (" ".join(summary.split()), summary.as_html()):
        parts = [
            "2 clusters of rows and 3 clusters of columns",
            "evidence",
            "Clusters of rows",
            "Duality gap",
        ]
        assert sorted(parts, key=text.index) == parts


@pytest.mark.parametrize("options", [{"n_clusters": 2}, {"gamma": 1.0}])
def test_no_evidence_is_claimed_for_what_the_caller_chose(options):
    text = " ".join(fk.cluster(two_blobs(), **options).summary().split())
    assert f"at the given {next(iter(options))}. The evidence for what is given is not weighed." in text


@pytest.mark.parametrize("select", ["auto", "bic", "holdout"])
def test_runners_up_score_worse_than_the_choice_and_can_be_had(select):
    X = load_iris().data[::2]
    selection = fk.cluster(X, select=select).selection
    others = list(selection.runner_ups)
    behind = selection.scores[others] - selection.scores[selection.best]
    assert others and np.all(behind < 0 if select == "auto" else behind > 0)
    for (count,) in selection.n_clusters[others]:
        assert fk.cluster(X, count).n_clusters == count


def test_names_stay_text_in_a_notebook():
    frame = pd.DataFrame({"<i>": [0.0, 9.0]}, ["<script>", "b"])
    markup = fk.cluster(frame, 2).summary().as_html()
    assert "&lt;script&gt;" in markup and "&lt;i&gt;" in markup and "<script>" not in markup
