"""Recordings through the estimator, and the files that come of it."""
