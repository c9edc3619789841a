"""Reading and writing sound, with its tags and channels."""
