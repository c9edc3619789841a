"""Comparing today's results with those in a release's archive."""

from pathlib import Path

import pytest


def assert_same(results, expected):
    """Every score that the release gave; later ones may stand beside them."""
    assert results.keys() == expected.keys()
    for stage, scores in expected.items():
        for name, value in scores.items():
            # A release's own BSS Eval figures for these runs vary by 0.007 dB between processors.
            tolerance = 0.02 if name.startswith("bss") else 0.002
            assert results[stage][name] == pytest.approx(value, abs=tolerance), (stage, name)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}
