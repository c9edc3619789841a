"""The network of the `piano` weights: notes with their timing and velocity, on a small budget."""

from majl_plugins.plugins.hooks import offering

majl_networks = offering(__name__, piano="network:PianoNetwork")
majl_objectives = offering(__name__, piano="objective:PianoLoss")
