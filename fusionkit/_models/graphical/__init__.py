"""The Gaussian graphical model whose variables fuse."""
