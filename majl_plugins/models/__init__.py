"""Networks, one family a file, and adapters for other libraries' networks."""
