"""Comparing today's results with those in a release's archive."""

from pathlib import Path

import pytest


def assert_same(results, expected):
    """Every score that the release gave; later ones may stand beside them."""
    assert results.keys() == expected.keys()
    for stage, scores in expected.items():
        for name, value in scores.items():
            # On pure tones, these figures depended on random noise in a release's references.
            is_noisy = name.startswith(("bss_isr", "bss_sir", "bss_sar"))
            tolerance = 0.1 if is_noisy else 0.02 if name.startswith("bss") else 0.002
            assert results[stage][name] == pytest.approx(value, abs=tolerance), (stage, name)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}
