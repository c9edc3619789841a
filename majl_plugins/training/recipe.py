"""The earlier names, until their users have moved."""

from majl_plugins.training.experiment import train  # noqa: F401
