"""Dataset readers, splits, augmentation and generated music."""
