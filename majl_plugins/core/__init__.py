"""Contracts and units: separator, pitch estimator, pitch grid, track and the joint model."""
