"""How the centroids travel along a path, as a picture and as a film."""

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fusionkit._prox.block import unfold
from fusionkit._results.results import Fit, Path
from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_number
from fusionkit.plot._names import counted
from fusionkit.plot._projection import plane_of
from fusionkit.plot._reading import ResultLike, as_path, fit_or_none
from fusionkit.plot._scatter import draw_plane, point_size
from fusionkit.plot._style import MISSING, add_lines, axes_or_new, ink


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
    mode = path._clustered_mode(mode)
    ax, _, centroids, _ = _draw_trails(ax, fit, path, mode)
    if fit:
        here = centroids[np.searchsorted(path.gammas, fit.gamma)]
        x, y = np.unique(here[~np.asarray(fit._cut.outliers[mode])], axis=0).T
        ax.scatter(x, y, s=40, facecolors=ink(0), edgecolors=ink(), zorder=4, gid="centroids")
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
    mode = path._clustered_mode(mode)
    ax, trails, centroids, moves = _draw_trails(ax, fit, path, mode)
    dots = ax.scatter(*centroids[0].T, facecolors=ink(0), edgecolors=ink(), lw=0.5, zorder=4, gid="centroids")

    def show(frame: int) -> list[Artist]:
        """Redraw the trails and the centroids up to one gamma, and return the artists that changed."""
        places, sizes = np.unique(centroids[frame], axis=0, return_counts=True)
        trails.set_segments(list(np.concatenate(moves[: frame + 1])))
        dots.set(offsets=places, sizes=0.5 * point_size(sizes.sum()) * np.sqrt(sizes))
        count = counted(path._path.counts[frame, path.modes.index(mode)], "cluster")
        return [trails, dots, ax.set_title(rf"$\gamma$ = {path.gammas[frame]:.3g}: {count}")]

    return FuncAnimation(ax.figure.figure, show, frames=len(centroids), interval=1000 / fps)


def _draw_trails(
    ax: Axes | None, fit: Fit | None, path: Path, mode: int
) -> tuple[Axes, LineCollection, list[Floats], list[Floats]]:
    """Draw the slices and their centroids' trails on a plane.

    Return the axes, the trails and, for each gamma, the slices' centroids and the distinct moves to those.
    """
    plane = plane_of(path, mode, for_centroids=True)
    centroids, moves = [plane.places], []
    for solution, labels in zip(path._path.points, path._path.labels(mode), strict=True):
        # Each cluster is projected once, since a product can round equal rows apart.
        members = unfold(solution.centroids, mode)[np.unique(labels, return_index=True)[1]]
        centroids.append(((members - plane.origin) @ plane.basis)[labels])
        moves.append(np.unique(np.stack(centroids[-2:], axis=1), axis=0))
    ax = axes_or_new(ax)
    trails = add_lines(ax, np.concatenate(moves), MISSING, np.sqrt(point_size(len(plane.places))) / 6)
    draw_plane(ax, plane, fit, mode)
    return ax, trails, centroids[1:], moves
