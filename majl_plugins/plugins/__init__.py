"""The hooks, the registry, and the names of the built-in parts and weights."""
