"""Programs built on the systems: the app, publishing, the study and the label audit."""
