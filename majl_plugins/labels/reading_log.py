"""Moved to `storage/reading_log.py`."""

from majl_plugins.storage.reading_log import ReadingLog, opened, pass_over, recording, understood

__all__ = ["ReadingLog", "opened", "pass_over", "recording", "understood"]
