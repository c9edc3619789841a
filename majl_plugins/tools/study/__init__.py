"""Running a table of trainings from a plan, and comparing its arms over several seeds."""

# Before PyTorch, whose threads it sets up.
import majl_plugins.training  # noqa: F401
