"""Work on the workers of a Dask client. ``_prox.devices`` is the way in.

``operator`` solves a problem that the client holds, by the rounds of ``consensus``. ``cluster`` fits a Dask
array, and runs those rounds if gamma is given. A shard is home to some rows, and owns some of their edges.
For an edge that leaves the shard it holds a *ghost*, a copy of the far row. A row that has ghosts is on the
*border*, and it and they are its *replicas*.
"""
