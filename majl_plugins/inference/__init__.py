"""Audio of any length through a model; notes, plots and reports."""
