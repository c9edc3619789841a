"""Hooks, the registry, and saving and rebuilding a model by its plugin names."""
