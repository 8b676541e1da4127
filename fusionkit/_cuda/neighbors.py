"""The exact search for neighbours on a GPU."""

from fusionkit._cuda.runtime import machine, upload
from fusionkit._graphs.distances import euclidean_rows, nearest_in_blocks
from fusionkit._utils.types import Floats, Ints

# A block of distances takes this share of the card's memory, which leaves room for its temporary arrays.
_BLOCK_SHARE = 1 / 64


def nearest_on_gpu(points: Floats, sites: Ints, k: int, groups: Ints | None) -> tuple[Ints, Floats]:
    """Return what ``nearest_in_blocks`` finds among complete ``points``, computed on CuPy's arrays."""
    height = 1 + int(_BLOCK_SHARE * machine.memory_size() / (points.itemsize * len(points)))
    found, distances = nearest_in_blocks(
        euclidean_rows(upload(points)), upload(sites), k, height, None if groups is None else upload(groups)
    )
    return machine.to_host(found), machine.to_host(distances)
