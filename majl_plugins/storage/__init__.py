"""Atomic writes, fingerprints, format versions and the one downloader."""
