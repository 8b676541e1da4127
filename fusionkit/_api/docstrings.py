"""The text of the parameters that several public functions and estimators share."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_PARAMETERS = {
    "X": """
X : array-like of shape (n, p)
    Rows are samples: an array, masked array, sparse matrix, data frame (pandas, polars or pyarrow),
    xarray array or AnnData. A 1-D input is one column. NaN, None and masked cells are missing. It is
    never modified.""",
    "T": """
T : array-like with two or more modes
    NaN and masked cells are missing. The slices of the last mode count as the columns for
    ``sparsity`` and ``standardize``, and those of mode 0 as the rows for ``sample_weight``.""",
    "modes": """
modes : tuple of int, optional
    The modes to cluster; all by default. Options with an entry per mode may list either every
    mode of ``T`` or only these.""",
    "gamma": """
gamma : float, optional
    The strength of fusion, from 0 to ``inf``. Not together with ``n_clusters``.""",
    "grid": """
gammas : array-like, optional
    The strengths of fusion, in any order. By default a grid from no fusion to the fewest clusters
    that the graph allows, finer where merges crowd.
method : {"exact", "agglomerative", "carp"}, default "exact"
    "exact" solves the full problem at each gamma, so clusters may split. "agglomerative" never
    undoes a merge, and is far faster on large data. "carp" takes one solver pass per gamma, and
    approximates the path.""",
    "graph": """
graph : Graph or square matrix of weights, optional
    The pairs that are drawn together and their weights ``w``, used as given. By default a connected
    nearest-neighbour graph that suits the loss. See :func:`build_graph`.""",
    "graphs": """
graph : tuple of Graph or None, optional
    One graph (or square matrix of weights) per mode, used as given. None stands for the default:
    a connected nearest-neighbour graph, weighted so that the modes fuse together.""",
    "model": """
loss : str or loss, default "squared"
    A name from :func:`fusionkit.losses.available`, such as "huber", "absolute", "poisson" or
    "bernoulli"; an instance of :class:`Loss`; or a statsmodels family or robust norm. "mixed" clusters
    the rows of a table of numbers, booleans and categories, ordered or not, and puts its columns on a par.
penalty : str or penalty, optional
    A folded-concave function of the norm, which shrinks distant clusters less: "mcp", "scad", "log",
    "gaussian_integral" or an instance from :mod:`fusionkit.penalties`. By default the norm itself.
sparsity : float or "auto", default 0.0
    The strength of an adaptive group penalty that ties each column to its centre, and so drops
    columns that carry no clusters.
standardize : bool, default False
    Whether to give each column mean 0 and standard deviation 1 for the fit. Centroids, centres and
    fitted values come back in the caller's units.""",
    "effects": """
effects : {"auto", "none", "columns", "rows", "both"}, tuple of int or Effects, default "auto"
    Which slices have a level and a scale of their own, which then do not count in a cluster. "auto"
    picks "columns" or "none" by the BIC of the block model, and "none" if ``gamma`` or ``standardize`` is
    given. Use "rows" for genes by samples, and "both" for ratings. A tensor takes a tuple of modes, and
    its columns are the last mode. A fit's ``effects`` are taken out as they are.
flip : bool, default False
    Whether a column may join a cluster with its sign reversed, as the reversed items of a questionnaire
    must. It makes "auto" pick "columns". Under ``effects="rows"`` it is the rows that may be reversed.""",
    "covariates": """
covariates : data frame, Series or array with n rows, optional
    What is not to count in a cluster, such as a batch or an age. Its effect on each column is fitted and
    taken out first. Text, booleans and categoricals are categories, and numbers have a slope. A pandas
    object is matched to a frame by its index.""",
    "sample_weight": """
sample_weight : array-like of shape (n,), optional
    The weight ``a`` of each row's loss. On the default graph a row of weight w stands for w copies, and
    a common factor changes nothing. A row of weight zero is left out. A Series is matched to a frame by
    its index.""",
    "cell_weight": """
cell_weight : array-like shaped like the data, optional
    The known precision of each cell, such as one over its squared standard error, in the data's units. It
    multiplies the cell's loss, and the default graph and the choice of clusters use it too. A cell of weight
    zero is missing. A frame is matched to a frame by its names. The loss must be one of single cells.""",
    "choice": """
select : str, selector or callable, default "auto"
    How gamma is chosen when neither it nor ``n_clusters`` is given: "auto", "holdout", "stability",
    "bic", "ebic", an object from :mod:`fusionkit.selection`, or a function that scores a :class:`Fit`.
    The highest score wins.
min_cluster_size : int, optional
    The least size of a cluster: smaller groups join a neighbouring one. With 1, the clusters are those of
    the path as it is, outliers included. That is the default if ``gamma`` is given. Otherwise small
    groups count for less than large ones.""",
    "solving": """
norm : {2, 1, numpy.inf}, default 2
    The norm ``q`` of the differences.
solver : {"auto", "ssnal", "admm", "ama", "sdca"}, default "auto"
    The operator's back end. All reach the same minimiser. The rough path behind a choice of clusters
    always uses "auto".
tol : float, default 1e-6
    The duality gap at which to stop, relative to the objective.
max_iter : int, optional
    The most iterations per solve. Stopping short of ``tol`` raises a ``ConvergenceWarning``.
device : {"cpu", "cuda"}, default "cpu"
    "cuda" runs the operator on an NVIDIA GPU, to the same certificate. It needs the ``cuda`` extra.
n_shards : int, optional
    Cut the problem into this many parts, and solve it on the workers of the current Dask client, to the
    same certificate. ``max_iter`` then counts rounds. With several modes the workers trace the tree of each,
    so ``gamma`` cannot be given. See :doc:`/scaling`.""",
    "fitted": """
result_ : Fit
    All that the verb returns, with the caller's names, ``summary()``, ``plot()`` and ``save()``.
labels_ : ndarray of shape (n,)
    The cluster of each row, or -1 for a row that was left out.
n_clusters_ : int or tuple
    The number of clusters found, as in :attr:`Fit.n_clusters`.
gamma_ : float
    The strength of fusion that was used.
cluster_centers_ : ndarray
    The refitted centre of each cluster or block, in the data's units.
centroids_ : ndarray shaped like the input
    The minimiser.
objective_, gap_ : float
    The objective, and the duality gap that bounds its excess; NaN where none exists.
converged_ : bool
    Whether the solve met ``tol``.
n_iter_ : int
    The iterations of that solve.
n_features_in_ : int
    The number of columns.
feature_names_in_ : ndarray of str
    Only if the columns have distinct names that are all strings.""",
    "running": """
random_state : int, numpy.random.Generator or None, default 0
    Seeds the selectors that resample. Nothing else is random.
n_jobs : int, optional
    The number of joblib workers for folds and resamples. Results do not depend on it.
progress : bool or "auto", default "auto"
    "auto" shows a bar in a terminal or notebook once a job has taken two seconds.""",
    # The cluster-aware estimators
    "strength": """
n_clusters : int, optional
    The number of clusters.
gamma : float, optional
    The strength of fusion. With neither it nor ``n_clusters``, the partition is chosen automatically.""",
    "model_solving": """
penalty : str or Penalty, optional
    A concave penalty such as "mcp" in place of the norm. The solution is then local.
min_cluster_size : int, optional
    Members of smaller clusters are outliers and join another, as in :func:`cluster`.
solver : str, default "auto"
    The operator's back end, as in :func:`cluster`.
tol : float, default 1e-6
    The duality gap at which to stop, relative to the objective. A model that is not convex stops on a
    first-order residual.
max_iter : int, optional
    The most steps at one gamma.
progress : bool or "auto", default "auto"
    "auto" shows a bar in a terminal or notebook once a job has taken two seconds.""",
    "regression_select": """
select : "auto", "bic", "cv" or a scikit-learn splitter, default "auto"
    How the clusters are chosen, by a criterion of their refit. "auto" is BIC, with an estimated
    dispersion, plus the cost of saying who is in which cluster. "cv" is the held-out deviance over five
    folds. ``result_.selection`` has the curve, and its ``plot()`` draws it.""",
    "regression_loss": """
loss : str or Loss, default "squared"
    Any entrywise loss of the outcome and the linear predictor: "bernoulli" (logistic), "poisson", "gamma",
    "huber", "absolute", ``losses.Quantile(0.9)``, a statsmodels family or a plugin. Or "cox", for minus the
    log partial likelihood with Efron's ties. If ``gamma`` is given, the coefficients are the minimiser.
    Otherwise they are refitted on the clusters without fusion.
frequency_weights : bool, default False
    Whether ``sample_weight`` counts repeats of each row. By default weights are precisions, whose common
    factor changes no cluster.""",
    "training_data": """
X : array-like of shape (n, p), optional
    With a formula, a frame of other rows to which to apply it. By default, the formula's own data.
y : array-like of shape (n,), optional
    By default, a formula's left side. pandas objects are matched to a frame ``X`` by their index. Under
    ``loss="cox"`` it has two columns: the time, and 1 for an event or 0 if it is censored.""",
    "row_arguments": """
sample_weight : array-like of shape (n,), optional
    Multiplies each row's loss. A row of weight zero is left out.
offset : array-like of shape (n,), optional
    A known term of each row's linear predictor.
exposure : array-like of shape (n,), optional
    Under a log link, a known factor of each row's mean: its log is added to the offset.
strata : array-like of shape (n,) or DataFrame, optional
    Under ``loss="cox"``, each row's group, or columns that define it. Each has its own baseline hazard.""",
    "model_fitted": """
n_clusters_ : int
gamma_, objective_, gap_ : float
converged_ : bool
n_iter_ : int
result_ : Fit
    The fit of the fused unknown: its ``centroids`` are the minimiser, and ``graph`` the graph.
path_ : Path
    The same along all gammas. :meth:`linkage` gives its tree.""",
}


def with_shared_parameters(function: Function) -> Function:
    """Return ``function``, with each docstring line of the form ``{name}`` replaced by that shared text."""
    if function.__doc__:  # absent under python -OO
        function.__doc__ = re.sub(
            r"(?m)^( *)\{(\w+)\}$",
            lambda line: textwrap.indent(_PARAMETERS[line[2]].lstrip("\n"), line[1]),
            function.__doc__,
        )
    return function
