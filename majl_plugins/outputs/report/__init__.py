"""The report: one HTML page with a player and a piano roll."""
