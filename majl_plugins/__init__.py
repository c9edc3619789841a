"""MAJL: music source separation and pitch estimation, learned together.

The names listed here are the public interface. They load on first use, so importing the
package is quick.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AudioSource": "core.track",
    "JointModel": "core.joint",
    "MajlError": "core.errors",
    "PitchCurve": "core.pitch_curve",
    "PitchEstimator": "core.contracts",
    "PitchGrid": "core.grid",
    "Separator": "core.contracts",
    "Splits": "core.track",
    "Track": "core.track",
    "hookimpl": "plugins.hooks",
    "load_model": "plugins.model_file",
    "save_model": "plugins.model_file",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
