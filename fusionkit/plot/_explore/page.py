"""``explore``, and the page that it returns."""

import base64
import gzip
import html
import json
import os
import pathlib
from importlib.resources import files
from string import Template

from fusionkit.plot._annotations import Annotations
from fusionkit.plot._explore.content import page_content
from fusionkit.plot._matrix import view_of
from fusionkit.plot._reading import ResultLike, as_path, fit_or_none
from fusionkit.plot._values import Standardize

_NOTEBOOK_HEIGHT = 640


class Page:
    """An interactive page, as :func:`explore` returns it. A notebook shows it as the value of a cell."""

    def __init__(self, _html: str) -> None:
        """Keep the page's HTML."""
        self._html = _html

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write one HTML file, which needs no network or server. It holds the data that it shows.

        Parameters
        ----------
        file : path
        """
        pathlib.Path(file).expanduser().write_text(self._html, encoding="utf-8")

    def _repr_html_(self) -> str:
        """Return the page inside a sandboxed frame, for a notebook to show."""
        # A frame keeps the page's script and styles apart from the notebook's, and from other pages'.
        return (
            f'<iframe title="Clusters" sandbox="allow-scripts allow-downloads" width="100%" '
            f'height="{_NOTEBOOK_HEIGHT}" style="border: none" srcdoc="{html.escape(self._html)}"></iframe>'
        )

    def __repr__(self) -> str:
        """Return one line with the page's size, and how to show or save it."""
        return f"<Page: {len(self._html) / 1e6:.1f} MB. Show it in a notebook, or call .save('fit.html').>"


def explore(
    result: ResultLike,
    *,
    standardize: Standardize = "auto",
    row_annotations: Annotations | None = None,
    column_annotations: Annotations | None = None,
) -> Page:
    """Make a page with a slider for the number of clusters of each mode. It needs the ``explore`` extra.

    A slider moves the cut of its tree, the blocks of the heatmap, the key and the points together, and the
    order of the rows and columns stays as it is. Hovering names the row, column, value and cluster, and the
    current labels download as CSV. The page opens at the fit's clusters. At any other count the labels are
    those of ``path.at(n_clusters=...)``, unless ``gamma`` or ``min_cluster_size`` was given: they then
    split or merge the fit's own clusters, in the order of the same tree.

    Beyond 1,000 rows or columns, or 200,000 cells, the pictures show a sample, and the page says so. The
    CSV always has every label. A name that a spreadsheet would take for a formula gets an apostrophe in
    front of it there.

    Parameters
    ----------
    result : Fit, Path or fitted estimator
        A clustering or biclustering of a matrix.
    standardize, row_annotations, column_annotations
        As in :func:`heatmap`.

    Returns
    -------
    Page

    Examples
    --------
    >>> import fusionkit as fk
    >>> page = fk.plot.explore(fk.cluster([[0, 0], [1, 1], [8, 8], [9, 9]], n_clusters=2))
    >>> page.save("fit.html")  # doctest: +SKIP
    """
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise ImportError("explore needs plotly. Install it with: pip install plotly") from error

    source = fit_or_none(result) or as_path(result)
    content = page_content(source, view_of(source, "data", standardize, row_annotations, column_annotations))
    # Compressed, and in base 64, so that no name in it can be read as markup.
    text = json.dumps(content, allow_nan=False, separators=(",", ":"))
    packed = base64.b64encode(gzip.compress(text.encode(), compresslevel=6, mtime=0)).decode()
    template, script = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.js")
    )
    return Page(Template(template).substitute(plotly=get_plotlyjs(), content=packed, script=script))
