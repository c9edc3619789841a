"""A thin command line."""
