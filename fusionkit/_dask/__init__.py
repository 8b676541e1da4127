"""The operator on the workers of a Dask client. Start at ``consensus.run_rounds``.

A shard is home to some rows, and owns some of their edges. For an edge that leaves the shard it holds a
*ghost*, a copy of the far row. A row that has ghosts is on the *border*, and it and they are its *replicas*.
Only ``workers`` imports Dask, and only when it is called.
"""
