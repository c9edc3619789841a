"""A local page to drop a song on."""
