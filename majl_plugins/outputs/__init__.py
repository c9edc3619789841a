"""From activations to what people use: curves, notes, rhythm, tuning, the plot and the report."""
