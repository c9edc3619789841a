"""A run's folder: what it records, and how a run resumes from it."""
