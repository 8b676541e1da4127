"""The one way to a fit or a path. Every verb and every model builds a ``ModelSpec`` and comes here."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from numpy.typing import ArrayLike

from fusionkit._path.path import METHODS, trace_path
from fusionkit._results.results import Fit, Path
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import Verb, spec_of_loss
from fusionkit._spec.options import Options, read_gammas
from fusionkit._utils.reading import read_table
from fusionkit._utils.types import PathMethod, TableLike
from fusionkit._utils.validation import check_choice, read_modes
from fusionkit.selection._choice import choose
from fusionkit.selection._function import ByFunction
from fusionkit.selection._selector import Selector


def verb_model(
    verb: Verb, X: TableLike, modes: Sequence[int] | None, options: Options, *, is_path: bool = False
) -> ModelSpec:
    """Return the model that ``verb`` fits to the caller's array, whose ``modes`` are clustered."""
    name, ndim = ("T", None) if verb == "cocluster" else ("X", 2)
    keeps_sparse = not is_path and options.gamma is None and not options.what_needs_all_cells
    data = read_table(X, name=name, ndim=ndim, loss=options.loss, keeps_sparse=keeps_sparse)
    modes = read_modes(modes, data.values.ndim)
    options.counts(data.shape, modes)  # which sees the modes in the caller's order
    options.check_shards(modes, is_path=is_path)
    return spec_of_loss(data, modes, options, verb)


def fit_model(spec: ModelSpec, options: Options, selector: Selector | None = None) -> Fit:
    """Return the fit at the given gamma or numbers of clusters, or else as ``selector`` chooses.

    With neither, ``selector`` or the automatic rule chooses.
    """
    if isinstance(selector, ByFunction):
        selector = replace(selector, as_fit=partial(Fit._of, spec))
    return Fit._of(spec, choose(spec, options, selector))


def trace_model(spec: ModelSpec, options: Options, gammas: ArrayLike | None, method: PathMethod) -> Path:
    """Return the path along ``gammas``, or along an automatic grid."""
    grid, method = read_gammas(gammas), check_choice("method", method, METHODS)
    if method == "carp" and options.device == "cuda":
        raise ValueError(
            "method='carp' takes steps of ADMM, which has no GPU form. "
            "With device='cuda', use method='exact' or 'agglomerative'."
        )
    if method == "carp" and options.n_shards is not None:
        raise ValueError(
            "method='carp' takes steps of ADMM that factor the whole graph, so n_shards cannot spread it. "
            "Use method='exact' or 'agglomerative'."
        )
    trace = partial(trace_path, spec.problem, grid, method)
    return Path._traced(spec, trace, options.progress, None if grid is None else len(set(grid)))
