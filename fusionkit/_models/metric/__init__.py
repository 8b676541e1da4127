"""Convex clustering in a metric that is learned with the centroids."""
