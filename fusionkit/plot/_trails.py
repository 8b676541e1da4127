"""How the centroids travel along a path, as a picture and as a film."""

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fusionkit._results.results import Path
from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_number
from fusionkit.plot._projection import Plane, plane_of, slices_at
from fusionkit.plot._reading import ResultLike, as_path, fit_or_none, read_mode
from fusionkit.plot._scatter import draw_points, point_size
from fusionkit.plot._style import MISSING, MOST_VECTOR_MARKS, axes_or_new, cluster_colors, faint, ink, paper


def cluster_path(result: ResultLike, *, mode: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw the trail of each centroid as gamma rises, in the first two principal components of the rows.

    Given a fit, the rows are coloured by cluster and the centroids at its gamma are ringed.

    Parameters
    ----------
    result : Path, Fit or fitted estimator
    mode : int, optional
        0 for rows and 1 for columns. The default is the first clustered mode.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fusionkit as fk
    >>> fk.plot.cluster_path(fk.cluster_path([[0, 0], [1, 0], [4, 4]])).get_ylabel()
    'column 1'
    """
    fit, path = fit_or_none(result), as_path(result)
    mode = read_mode(path, mode)
    plane, places, centroids, moves = _trails(path, mode)
    ax = axes_or_new(ax)
    _draw_moves(ax, np.concatenate(moves), len(places))
    draw_points(ax, places, fit, mode)
    if fit is not None:
        here = centroids[int(np.searchsorted(path.gammas, fit.gamma))]
        rings = np.unique(here[~np.asarray(fit._cut.outliers[mode])], axis=0)
        ax.scatter(
            rings[:, 0], rings[:, 1], s=40, facecolors=paper(), edgecolors=ink(), zorder=4, gid="centroids"
        )
    plane.label(ax)
    return ax


def animation(
    result: ResultLike, *, mode: int | None = None, fps: float = 8.0, ax: Axes | None = None
) -> FuncAnimation:
    """Animate :func:`cluster_path`, with one frame for each gamma. Larger dots hold more rows.

    Save it with ``.save("path.gif", writer="pillow")``, or show it in a notebook with ``.to_jshtml()``.

    Parameters
    ----------
    result : Path, Fit or fitted estimator
        Given a fit, the rows are coloured by its clusters.
    mode : int, optional
        0 for rows and 1 for columns. The default is the first clustered mode.
    fps : float, default 8
        Frames per second.
    ax : Axes, optional

    Returns
    -------
    matplotlib.animation.FuncAnimation

    Examples
    --------
    >>> import fusionkit as fk
    >>> film = fk.plot.animation(fk.cluster_path([[0, 0], [1, 0], [4, 4]], [0.1, 10.0]))
    >>> film.to_jshtml().count("data:image/png")
    2
    """
    fps = check_number("fps", fps, low=0, open_low=True)
    fit, path = fit_or_none(result), as_path(result)
    mode = read_mode(path, mode)
    plane, places, centroids, moves = _trails(path, mode)
    ax, size = axes_or_new(ax), point_size(len(places))
    trails = _draw_moves(ax, np.concatenate(moves), len(places))
    colors = faint() if fit is None else cluster_colors(np.asarray(fit._partition.labels[mode]))
    ax.scatter(places[:, 0], places[:, 1], s=size, color=colors, linewidths=0)
    dots = ax.scatter(*centroids[0].T, color=ink(), linewidths=0, zorder=4, gid="centroids")
    plane.label(ax)

    def show(frame: int) -> list[Artist]:
        point = path._path.points[frame]
        labels = np.asarray(point.partition.labels[mode])
        _, first, members = np.unique(labels, return_index=True, return_counts=True)
        trails.set_segments(list(np.concatenate(moves[: frame + 1])))
        dots.set(offsets=centroids[frame][first], sizes=0.6 * size * np.sqrt(members))
        title = ax.set_title(rf"$\gamma$ = {point.gamma:.3g}: {len(first):,} cluster{'s' * (len(first) > 1)}")
        return [trails, dots, title]

    figure = ax.get_figure(root=True)
    assert figure is not None
    return FuncAnimation(figure, show, frames=len(centroids), interval=1000 / fps)


def _trails(path: Path, mode: int) -> tuple[Plane, Floats, list[Floats], list[Floats]]:
    """The plane, the slices on it, their centroids at each point, and the distinct moves into each point."""
    points = path._path.points
    plane, places = plane_of(path, mode, points[0], for_centroids=True)
    centroids, moves = [], []
    before, labels_before = places, np.arange(len(places))
    for point in points:
        now, labels = plane.place(slices_at(point, mode)), np.asarray(point.partition.labels[mode])
        _, member, cluster_of = np.unique(labels, return_index=True, return_inverse=True)
        now = now[member][cluster_of]  # a product can round equal rows apart
        movers = np.unique(labels_before.astype(np.int64) * len(places) + labels, return_index=True)[1]
        moves.append(np.stack([before[movers], now[movers]], axis=1))
        centroids.append(now)
        before, labels_before = now, labels
    return plane, places, centroids, moves


def _draw_moves(ax: Axes, moves: Floats, n_points: int) -> LineCollection:
    width = 0.8 if n_points <= 500 else 0.3
    lines = LineCollection(list(moves), colors=MISSING, linewidths=width, capstyle="round", zorder=1)
    lines.set_rasterized(len(moves) > MOST_VECTOR_MARKS)
    ax.add_collection(lines)
    return lines
