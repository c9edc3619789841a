"""Metrics and score reports."""
