"""The ``ModelSpec`` of any objective, as ``fuse`` and the cluster-aware models fit it."""

from fusionkit._fitting.objective import Objective
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.graph import Graph
from fusionkit._prox.block import Block
from fusionkit._spec.graphs import read_graphs, require_solve_memory
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec, feature_rows
from fusionkit._spec.options import Options
from fusionkit._spec.sparsity import sparsity_of_objective
from fusionkit._spec.views import ModeView, default_graphs, mode_views
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats
from fusionkit.losses._location import Squared
from fusionkit.penalties._built_in import resolve_penalty

_ASK_THE_ESTIMATOR = "Only the estimator can place new rows in this model. Call its own predict method."


def spec_of_objective(
    objective: Objective,
    options: Options,
    *,
    title: str,
    loss_name: str = "custom",
    modes: tuple[int, ...] | None = None,
    names: Data | None = None,
    layout: Layout | None = None,
    coordinates: Floats | None = None,
    graph: Graph | None = None,
    sparsity: Block | None = None,
    predicts: bool = False,
) -> ModelSpec:
    """Return the model ``objective(U) + gamma * sum_e w_e * penalty(||u_i - u_j||)``, with its graphs.

    Parameters
    ----------
    title, loss_name
        As the summary shows them.
    modes
        The modes that fuse, with graphs and results as in ``cocluster``. By default the rows, which alone
        take ``coordinates`` and ``graph``.
    names
        The caller's table, if row i of ``U`` belongs to its row i. The results then carry its index.
    layout
        In place of ``names``: an array shaped like ``U``, with names for every mode, and perhaps units.
    coordinates
        Where the rows lie, for the default graph and for joining outliers. By default, the rows of the start.
    graph
        The graph, if the objective needed it first. By default the caller's, or that of the coordinates.
    sparsity
        A block that ties slices to anchors. By default, what ``options.sparsity`` asks for.
    predicts
        Whether ``Fit.predict`` can take new rows like those of the start.
    """
    penalty = resolve_penalty(options.penalty)
    layout = layout or Layout.whole(_named_start(objective, names))
    values, features = layout.to_working(layout.data.values), None
    others = (None,) * (values.ndim - 1)
    given = read_graphs(options.graph, modes or (0,), values.shape) if graph is None else (graph, *others)
    fused = tuple(sorted(modes or (0,)))
    require_solve_memory(values.shape, fused, given)
    if sparsity is None:
        sparsity, features = sparsity_of_objective(options.sparsity, objective, fused)
    if modes is None:
        rows = feature_rows(values, features) if coordinates is None else coordinates
        views = {0: ModeView(rows, given_graph=given[0])}
    else:
        views = mode_views(values, layout, Squared(), fused, None, given, features)
    graphs = default_graphs(views, values.shape)
    require_solve_memory(values.shape, fused, graphs)
    problem = Problem.of(objective, graphs, options.settings, options.norm, penalty, sparsity)
    return ModelSpec(
        title, layout, values, problem, loss_name, per_mode=modes is not None, given_graphs=given,
        features=features, known_views=views, progress=options.progress,
        cannot_predict="" if predicts else _ASK_THE_ESTIMATOR,
    )  # fmt: skip


def _named_start(objective: Objective, names: Data | None) -> Data:
    """Return the objective's start as a table whose rows have the names of those of ``names``."""
    start = read_data(objective.start(), ndim=None)
    if names is None:
        return start
    if not names.is_pandas:
        return Data(start.values, (names.names[0], *start.names[1:]))
    import pandas as pd

    return Data(start.values, (names.names[0], pd.RangeIndex(start.values.shape[1])), is_pandas=True)
