"""Embeddings by a random walk: of rows, and of the rows and columns of a matrix with holes."""
