"""A local page to drop songs on."""
