"""Dataset readers, splits, training examples and generated music."""
