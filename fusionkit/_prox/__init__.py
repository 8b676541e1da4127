"""The one operator behind every model: a weighted proximal map with several blocks of edges.

Start at ``operator.solve_prox``. Its duality gap is in ``certificate``. ``_cuda`` runs the same code on
CuPy's arrays, so what it shares creates arrays with ``like=`` and leaves loops to methods of its blocks.
"""
