"""What the caller asks of a solve."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import get_args

from fusionkit._prox.devices import missing_gpu
from fusionkit._utils.types import Device, Solver
from fusionkit._utils.validation import check_integer

SOLVERS, DEVICES = get_args(Solver), get_args(Device)
_FACTORS = "rests on sparse linear systems"
_CPU_ONLY = {"ssnal": _FACTORS, "admm": _FACTORS, "sdca": "updates one edge after another"}
#: In edges times slice length. Below this a GPU spends longer on its launches than a CPU on the solve.
SMALLEST_ON_GPU = 100_000
#: Below this the rounds of a cluster take longer than one process does.
SMALLEST_ON_SHARDS = 1_000_000


@dataclass(frozen=True)
class Settings:
    """The back end, the relative duality gap to reach, the iteration limit, and where to compute."""

    solver: Solver = "auto"
    tol: float = 1e-6
    max_iter: int | None = None
    device: Device = "cpu"
    n_shards: int | None = None
    #: If not, a loss's driver stops on its own estimate of the error, and measures no duality gap.
    certify: bool = True

    def __post_init__(self) -> None:
        """Raise a ValueError for a setting that is out of range, or that the device cannot follow."""
        if not isinstance(self.solver, str) or self.solver not in SOLVERS:
            raise ValueError(f"solver must be one of {', '.join(map(repr, SOLVERS))}; got {self.solver!r}.")
        if not isinstance(self.tol, Real) or not 0 < self.tol < 1:
            raise ValueError(f"tol is a relative duality gap, above 0 and below 1; got {self.tol!r}.")
        if self.max_iter is not None and (not isinstance(self.max_iter, Integral) or self.max_iter < 1):
            raise ValueError(f"max_iter must be a positive integer or None; got {self.max_iter!r}.")
        if not isinstance(self.device, str) or self.device not in DEVICES:
            raise ValueError(f"device must be 'cpu' or 'cuda'; got {self.device!r}.")
        if self.n_shards is not None:
            check_integer("n_shards", self.n_shards, low=1)
        if self.n_shards is not None and self.device == "cuda":
            raise ValueError(
                "Give n_shards or device='cuda', not both: a shard's step runs on its worker's CPU."
            )
        if self.device == "cuda" and self.solver in _CPU_ONLY:
            raise ValueError(
                f"solver={self.solver!r} {_CPU_ONLY[self.solver]}, so it has no GPU form. "
                "With device='cuda', use solver='auto' or 'ama'."
            )
        if self.device == "cuda" and (reason := missing_gpu()):
            raise ValueError(reason)

    def for_contraction(self, dual_size: int) -> "Settings":
        """Return these settings for a problem of ``dual_size``. A small one leaves the GPU or the workers."""
        smallest = SMALLEST_ON_GPU if self.device == "cuda" else SMALLEST_ON_SHARDS
        stays = dual_size >= smallest or (self.device, self.n_shards) == ("cpu", None)
        return self if stays else replace(self, device="cpu", n_shards=None)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Restore pickled settings without shards, and on the CPU if this machine has no GPU."""
        if state.get("device") == "cuda" and missing_gpu():
            state = state | {"device": "cpu"}
        # It may be on a worker itself, as a fold or a resample, and must not wait there for other workers.
        vars(self).update(state | {"n_shards": None})
