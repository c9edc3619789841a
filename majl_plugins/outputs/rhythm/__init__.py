"""A song's tuning, beats and bars, and notes that fit them."""
