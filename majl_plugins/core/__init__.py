"""Units and descriptions: errors, pitch curve and grid, notes, tempo, track, model traits."""
