"""MAJL: music source separation and pitch estimation, learned together.

The names in `__init__.pyi` are the public interface. They load on first use, so importing the
package is quick.
"""

import os as _os

import lazy_loader as _lazy_loader

# ONNX Runtime reads this as it loads. Without it, it reports on its use over the network.
_os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
# So does the hub's client, which would say with each request what else is installed and running.
_os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
