"""The estimators: one file per model, with its objective. ``estimator`` holds what they share."""
