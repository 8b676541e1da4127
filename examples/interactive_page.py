"""
Sliders through the trees
=========================

Drag the sliders, hover over cells and points, and download the labels. ``page.save("wines.html")`` writes
the page as one file. It needs the ``explore`` extra.
"""

# sphinx_gallery_thumbnail_path = "images/explore.png"

from sklearn.datasets import load_wine

import fusionkit as fk

wine = load_wine(as_frame=True)
fit = fk.bicluster(wine.data, standardize=True)
page = fk.plot.explore(fit, row_annotations={"cultivar": wine.target.map(dict(enumerate("ABC")))})
page.save("wines.html")
page  # noqa: B018
