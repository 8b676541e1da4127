"""What the caller is told during a job: progress, once it proves slow, and warnings at their own line."""

import math
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

from fusionkit._utils.types import Progress

Item = TypeVar("Item")

DELAY_SECONDS = 2.0
_OURS = "fusionkit", "functools"  # a cached property puts the second between the caller and us
_FILTERS_LOCK = threading.RLock()


def _is_watched() -> bool:
    """Return whether the output goes to a terminal or a notebook."""
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress_bar(
    progress: Progress, description: str, total: int | None = None, unit: str = "step"
) -> Iterator[Callable[..., None]]:
    """Yield a function to call after each unit of work. It ignores its arguments.

    ``progress`` is True (show at once), False, or "auto" (in a terminal or notebook, after a delay).
    """
    automatic = progress == "auto"
    if not (_is_watched() if automatic else progress):
        yield lambda *_: None
        return
    # The text bar also works in notebooks, where the widget needs ipywidgets and warns without it.
    from tqdm import tqdm

    delay = DELAY_SECONDS if automatic else 0
    with tqdm(desc=description, total=total, unit=unit, delay=delay, leave=not automatic) as bar:

        def advance(*_: object) -> None:
            """Move the progress bar on by one step."""
            bar.update()

        yield advance


def track(
    items: Iterable[Item], progress: Progress, description: str, total: int | None = None
) -> Iterator[Item]:
    """Yield each of ``items``, and advance a :func:`progress_bar` after it."""
    with progress_bar(progress, description, total) as advance:
        for item in items:
            yield item
            advance()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's line: the first frame outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Silence a dependency's warning. Without the lock, two threads could leave it silenced for good."""
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


def warn_not_converged(message: str) -> None:
    """Warn with scikit-learn's ``ConvergenceWarning``, which is imported only now that it is needed."""
    from sklearn.exceptions import ConvergenceWarning

    warn(message, ConvergenceWarning)


def warn_of_miss(gap: float, objective: float, tol: float, where: str = "") -> None:
    """Warn that a solve stopped short of ``tol``, and give the gap and objective that it reached."""
    reached = f"the objective is {objective:.6g}, and this model has no duality gap"
    if not math.isnan(gap):
        reached = f"the duality gap is {gap:.3g} for an objective of {objective:.6g}"
    warn_not_converged(
        f"The solver stopped short of tol={tol:g}{where}: {reached}. The result is usable, but its labels "
        "may be wrong. Raise max_iter or tol."
    )
