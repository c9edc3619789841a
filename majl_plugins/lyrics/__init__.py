"""A song's given words, timed by its voice and set to its notes. Only `speech` needs PyTorch."""
