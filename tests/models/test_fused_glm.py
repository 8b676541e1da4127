import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from estimator_checks import assert_passes_checks
from marks import each_seed, slow_but
from matplotlib.figure import Figure
from model_checks import least
from sklearn.linear_model import LassoCV
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import ShuffleSplit

import fusionkit as fk
from fusionkit._models.regression.formulation import Formulation

RANDOM, N = np.random.default_rng(0), 240
DATA = pd.DataFrame(
    {
        "town": RANDOM.choice(list("abcdef"), N),
        "age": pd.Categorical.from_codes(RANDOM.integers(0, 4, N), ["young", "adult", "old", "aged"], True),
        "x": RANDOM.normal(3, 1, N),
        "w": RANDOM.uniform(0.5, 2, N),
        "o": RANDOM.normal(0, 0.3, N),
    }
)
ETA = (1.5 * (DATA.town > "c") - (DATA.age > "adult") + 0.3 * DATA.x - 1 + DATA.o).to_numpy()
FAMILIES = {
    "squared": (RANDOM.normal(ETA, 0.5), sm.families.Gaussian(), lambda y, u: cp.square(y - u) / 2),
    "bernoulli": (
        1.0 * (RANDOM.logistic(ETA) > 0),
        sm.families.Binomial(),
        lambda y, u: cp.logistic(u) - cp.multiply(y, u),
    ),
    "poisson": (
        RANDOM.poisson(np.exp(ETA)),
        sm.families.Poisson(),
        lambda y, u: cp.exp(u) - cp.multiply(y, u),
    ),
    "gamma": (
        RANDOM.gamma(4, np.exp(ETA) / 4),
        sm.families.Gamma(sm.families.links.Log()),
        lambda y, u: cp.multiply(y, cp.exp(-u)) + u,
    ),
}
each_family = pytest.mark.parametrize("loss", FAMILIES)
DATA["y"] = FAMILIES["squared"][0]
X = DATA[["town", "age", "x"]]
BORDERS = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("e", "f"), ("a", "c")]


def fitted(loss="squared", X=X, **options):
    return fk.FusedGLM(loss=loss, **options).fit(X, FAMILIES[loss][0], sample_weight=DATA.w, offset=DATA.o)


def optimum(loss, gamma, graphs):
    y, _, misfit = FAMILIES[loss]
    effects = {name: cp.Variable(graph.n_nodes) for name, graph in graphs.items()}
    eta = DATA.o.to_numpy() + cp.Variable() * DATA.x.to_numpy()
    eta += sum(effect[pd.Categorical(DATA[name]).codes] for name, effect in effects.items())
    penalty = sum(
        graph.weights @ cp.abs(effects[name][graph.edges[:, 0]] - effects[name][graph.edges[:, 1]])
        for name, graph in graphs.items()
    )
    return least(DATA.w.to_numpy() @ misfit(y, eta) + gamma * penalty), eta.value


@each_family
def test_it_matches_cvxpy_and_certifies_that(loss):
    model = fitted(loss, gamma=0.7)
    best, eta = optimum(loss, 0.7, model.graphs_)
    assert model.objective_ == pytest.approx(best, rel=1e-6) and 2 < model.n_clusters_ < 10
    assert model.converged_ and 0 <= model.gap_ <= 1e-6 * abs(model.objective_)
    np.testing.assert_allclose(
        model.predict(X, offset=DATA.o), FAMILIES[loss][1].link.inverse(eta), rtol=2e-3, atol=1e-3
    )


def test_the_weights_are_the_stated_ones():
    pairs = np.column_stack(np.triu_indices(6, 1))
    uniform = {"town": fk.Graph(6, pairs), "age": fk.Graph(4, [(0, 1), (1, 2), (2, 3)])}
    model = fitted(gamma=2.0, edge_weights="uniform")
    assert model.objective_ == pytest.approx(optimum("squared", 2.0, uniform)[0], rel=1e-6)
    shares = (DATA.groupby("town").w.sum() / DATA.w.sum()).to_numpy()
    size, adaptive = (fitted(gamma=0, edge_weights=kind) for kind in ("size", "adaptive"))
    expected = 6 * (6 / 15) ** 1.5 * np.sqrt(shares[pairs].sum(axis=1))
    np.testing.assert_allclose(size.graphs_["town"].adjacency()[*pairs.T], expected)
    differences = np.abs(np.diff(size.effects_["town"].to_numpy()[pairs])[:, 0])
    np.testing.assert_allclose(
        adaptive.graphs_["town"].adjacency()[*pairs.T], expected / differences, rtol=0.02
    )


@each_family
def test_without_fusion_it_is_the_glm(loss):
    y, family, _ = FAMILIES[loss]
    model = fitted(loss, gamma=0)
    glm = smf.glm(
        "y ~ town + age + x", DATA.assign(y=y), family=family, var_weights=DATA.w, offset=DATA.o
    ).fit(tol=1e-13)
    found = [model.intercept_, *model.effects_["town"][1:], *model.effects_["age"][1:], *model.coef_]
    np.testing.assert_allclose(found, glm.params, atol=1e-6)
    np.testing.assert_allclose(np.sort(model.refit().bse), np.sort(glm.bse), rtol=1e-5)
    assert model.refit().deviance == pytest.approx(glm.deviance)


@pytest.mark.parametrize("gamma", [0.7, None])
@pytest.mark.slow
def test_the_reference_level_changes_nothing(gamma):
    other = X.assign(town=pd.Categorical(X.town, list("ecafbd")))
    one, two = fitted("poisson", gamma=gamma), fitted("poisson", other, gamma=gamma)
    np.testing.assert_allclose(one.predict(X), two.predict(other), rtol=1e-6)
    assert one.levels_["town"].to_dict() == two.levels_["town"].to_dict()
    assert two.effects_["town"]["e"] == 0


@pytest.mark.parametrize(
    "select", slow_but(["auto", "bic", "cv", ShuffleSplit(4, test_size=0.3, random_state=0)], "auto"), ids=str
)
def test_each_selector_finds_the_groups_and_keeps_its_curve(select):
    model = fitted(select=select)
    assert model.levels_["town"].tolist() == [0, 0, 0, 1, 1, 1] and model.levels_["age"].tolist() == [
        1,
        1,
        0,
        0,
    ]
    selection = model.result_.selection
    assert (
        selection.n_clusters[selection.best] == 4 and selection.scores[selection.best] < selection.scores[-1]
    )
    assert model.members().set_index(["factor", "level"]).cluster["age", "old"] == 0


def test_the_refit_is_the_glm_on_the_clusters():
    model, by_hand = fitted("poisson", select="bic"), DATA.assign(y=FAMILIES["poisson"][0])
    by_hand = by_hand.assign(late=DATA.town > "c", old=DATA.age > "adult")
    glm = smf.glm(
        "y ~ late + old + x", by_hand, family=sm.families.Poisson(), var_weights=DATA.w, offset=DATA.o
    ).fit()
    results = model.refit()
    assert list(results.params.index) == ["Intercept", "town[d, e, f]", "age[old, aged]", "x"]
    np.testing.assert_allclose(results.conf_int(), glm.conf_int(), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "link"),
    [("Binomial", "Log"), ("Binomial", "Identity"), ("Poisson", "Identity"), ("Poisson", "Sqrt")],
)
@pytest.mark.filterwarnings("ignore:.*does not respect the domain")
def test_a_link_may_be_finite_at_an_end_of_the_means(kind, link):
    family = getattr(sm.families, kind)(getattr(sm.families.links, link)())
    data = DATA.assign(y=np.random.default_rng(0).binomial(1, 0.3 + 0.2 * (DATA.town > "c")))
    model = fk.FusedGLM.from_formula("y ~ town + o", data, loss=family, gamma=0).fit()
    expected = smf.glm("y ~ town + o", data, family=family).fit(tol=1e-13).predict()
    np.testing.assert_allclose(model.predict(data), expected, atol=1e-5)


@each_seed(3)
@pytest.mark.slow
def test_three_groups_among_fifty_levels_predict_better_than_the_glm_and_the_lasso(seed):
    random, truth = np.random.default_rng(seed), np.arange(50) % 3
    level = np.repeat(np.arange(50), 200)
    (y, held_out), dummies = random.normal(0.5 * truth[level], size=(2, len(level))), np.eye(50)[level]
    model = fk.FusedGLM(graphs={0: "auto"}).fit(level[:, None], y)
    assert adjusted_rand_score(truth, model.levels_[0]) > 0.9
    rivals = (
        dummies @ np.linalg.lstsq(dummies, y)[0],
        LassoCV(cv=ShuffleSplit(5, random_state=0)).fit(dummies, y).predict(dummies),
    )
    assert all(
        np.sum((held_out - model.predict(level[:, None])) ** 2) < np.sum((held_out - predicted) ** 2)
        for predicted in rivals
    )


def test_levels_that_all_differ_clearly_stay_apart():
    level = np.arange(300) % 15
    y = level**1.5 + 0.3 * np.random.default_rng(0).normal(size=300)
    assert fk.FusedGLM().fit(pd.DataFrame({"f": level.astype(str)}), y).n_clusters_ == 15


@pytest.mark.parametrize("n_effects", [23, 41, 58])
def test_any_number_of_clusters_is_found_among_many_levels(n_effects):
    level = np.arange(1200) % 60
    noise = 0.1 * np.random.default_rng(0).normal(size=(20, 60))
    # Among so many pairs of like levels, chance may part one by more than the criterion allows.
    # So the noise is centred within each level.
    y = level % n_effects + (noise - noise.mean(axis=0)).ravel()
    model = fk.FusedGLM().fit(pd.DataFrame({"f": pd.Categorical(level)}), y)
    assert model.levels_["f"].tolist() == (np.arange(60) % n_effects).tolist()


@pytest.mark.slow
def test_the_quadratic_model_leads_to_the_same_choice(monkeypatch):
    rough = fitted("poisson")
    monkeypatch.setattr(Formulation, "with_quadratic_pilot", lambda self, fuses_rows: self)
    exact = fitted("poisson")
    np.testing.assert_allclose(rough.predict(X), exact.predict(X))
    assert rough.objective_ == pytest.approx(optimum("poisson", rough.gamma_, rough.graphs_)[0], rel=1e-6)
    best = [model.result_.selection.scores[model.result_.selection.best] for model in (exact, rough)]
    assert best[0] == pytest.approx(best[1], abs=1)


@pytest.mark.slow
def test_many_levels_get_a_sparse_graph():
    random, truth, level = np.random.default_rng(0), np.arange(400) % 4, np.arange(8000) % 400
    model = fk.FusedGLM(graphs={0: "auto"}).fit(level[:, None], random.normal(2.0 * truth[level]))
    assert len(model.graphs_[0].edges) < 15 * 400 and adjusted_rand_score(truth, model.levels_[0]) > 0.95


def test_a_map_may_come_in_any_form():
    names = list("abcdef")
    graph = fk.Graph(6, [(names.index(one), names.index(other)) for one, other in BORDERS])
    matrix = graph.adjacency().toarray()
    forms = [
        BORDERS + [pair[::-1] for pair in BORDERS],
        pd.DataFrame(BORDERS),
        {one: [names[k] for k in np.flatnonzero(row)] for one, row in zip(names, matrix, strict=True)},
        pd.DataFrame(matrix, names, names).iloc[::-1],
        matrix,
        graph,
    ]
    for form in forms:
        found = fitted(gamma=0, edge_weights="uniform", graphs={"town": form}).graphs_["town"]
        np.testing.assert_array_equal(found.adjacency().toarray(), matrix)


def test_a_level_without_rows_takes_its_neighbours_effect_or_else_the_mean():
    kept = (DATA.age != "aged").to_numpy()
    model = fk.FusedGLM(graphs={"town": [*BORDERS, ("f", "g")]}).fit(X[kept], DATA.y[kept])
    new = pd.DataFrame({"town": ["g", "f", "z"], "age": ["aged", "old", "old"], "x": 0.0})
    with pytest.warns(UserWarning, match=r"'town' has levels that were not fitted, such as \['z'\]"):
        mapped, neighbour, unknown = model.predict(new)
    mean = model.effects_["town"][X.town[kept]].mean()
    assert mapped == neighbour and unknown - neighbour == pytest.approx(mean - model.effects_["town"]["f"])


def test_formulas_frames_and_ids_of_any_type_give_one_answer():
    expected = fk.FusedGLM(gamma=1.0).fit(X, DATA.y).predict(X)
    coded = DATA.assign(town=pd.Categorical(DATA.town).codes + 10)
    polar = pl.DataFrame({name: list(column) for name, column in X.items()}).cast(
        {"age": pl.Enum(list(X.age.cat.categories))}
    )
    np.testing.assert_allclose(fk.FusedGLM(gamma=1.0).fit(polar, DATA.y).predict(polar), expected, atol=1e-6)
    for formula, graphs in [("y ~ C(town) + age + x", None), ("y ~ town + age + x", {"town": "complete"})]:
        model = pickle.loads(
            pickle.dumps(fk.FusedGLM.from_formula(formula, coded, gamma=1.0, graphs=graphs).fit())
        )
        for new in coded, coded.astype({"town": str, "age": str}), coded.astype({"town": float}):
            np.testing.assert_allclose(model.predict(new[5:9]), expected[5:9], atol=1e-6)
        assert model.predict(coded.iloc[7]) == pytest.approx(expected[7], abs=1e-6)


def test_the_cells_of_an_interaction_are_levels():
    model = fk.FusedGLM.from_formula("y ~ town:age + x", DATA, gamma=0).fit()
    assert len(model.levels_["town:age"]) == 24
    np.testing.assert_allclose(
        model.predict(DATA), smf.ols("y ~ town:age + x", DATA).fit().predict(), atol=1e-6
    )


@pytest.mark.parametrize(("loss", "penalty"), [("huber", None), ("squared", "mcp")])
@pytest.mark.slow
def test_a_robust_loss_and_a_concave_penalty(loss, penalty):
    y = DATA.y + 100 * (np.arange(N) % 25 == 0) * (loss == "huber")
    model = fk.FusedGLM(loss=loss, penalty=penalty).fit(X, y, offset=DATA.o)
    design = np.column_stack([np.ones(N), DATA.town > "c", DATA.age > "adult", DATA.x])
    step = (sm.RLM if loss == "huber" else sm.OLS)(y - DATA.o, design).fit().params.iloc[1]
    np.testing.assert_allclose(model.effects_["town"], np.repeat([0, step], 3), atol=0.01)


def test_a_rare_level_with_no_events_joins_a_cluster():
    frame = pd.concat([X, X[:2].assign(town="rare")], ignore_index=True)
    model = fk.FusedGLM(loss="poisson").fit(frame, np.r_[FAMILIES["poisson"][0], 0, 0])
    assert model.levels_["town"]["rare"] == model.levels_["town"]["a"]


@pytest.mark.parametrize(
    ("options", "frame", "message"),
    [
        ({"graphs": {"city": "chain"}}, X, "graphs names 'city'"),
        ({"graphs": {"town": "chian"}}, X, "Did you mean 'chain'"),
        ({"graphs": {"town": [("A", "B")]}}, X, "names none of its levels"),
        ({"graphs": {"town": fk.Graph(3, [(0, 1)])}}, X, "3 nodes, but the factor has 6"),
        ({"edge_weights": "equal"}, X, "edge_weights must be one of"),
        ({"select": "aic"}, X, "select, if not a scikit-learn splitter"),
        ({}, X.assign(town=X.town.mask(X.index == 3)), "'town' is missing .* index 3"),
    ],
)
def test_bad_input_is_named(options, frame, message):
    with pytest.raises(ValueError, match=message):
        fk.FusedGLM(**options).fit(frame, DATA.y)


def test_columns_of_a_doubtful_kind_are_named():
    with pytest.warns(UserWarning, match="no factor"):
        plain = fk.FusedGLM().fit(X[["x"]], DATA.y)
    np.testing.assert_allclose(plain.refit().params, smf.ols("y ~ x", DATA).fit().params)
    with pytest.warns(UserWarning, match=r"'x' holds text.*look like numbers"):
        fk.FusedGLM(gamma=np.inf).fit(X.assign(x=X.x.round(1).astype(str)), DATA.y)


def test_the_figure_shows_the_effects():
    model = fitted()
    town, age = model.plot(fig=Figure()).axes
    heights = [segment[0, 0] for segment in age.collections[1].get_segments()]
    np.testing.assert_allclose(heights, model.effects_["age"])
    assert [label.get_text() for label in age.get_yticklabels()] == ["young", "adult", "old", "aged"]
    assert town.get_title(loc="left") == "town: 6 levels in 2 clusters"


@pytest.mark.filterwarnings("ignore:The design is rank-deficient", "ignore:X has no factor")
@pytest.mark.slow
def test_scikit_learn_checks():
    assert_passes_checks(fk.FusedGLM())
