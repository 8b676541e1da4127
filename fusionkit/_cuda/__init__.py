"""The operator on an NVIDIA GPU: numba kernels over CuPy's arrays. Start at ``operator.solve``.

It can be imported only where there is a GPU. ``_prox.devices`` is the way in.
"""
