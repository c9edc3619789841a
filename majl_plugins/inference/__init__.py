"""Running a model over a song: chunks, the stream, exported models, a song's folder, corpora."""
