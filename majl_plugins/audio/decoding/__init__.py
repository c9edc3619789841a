"""One decoder for each kind of audio file."""
