"""The earlier names, until their users have moved."""

from majl_plugins.training.curriculum import Curriculum as Run  # noqa: F401
from majl_plugins.training.curriculum import TrainingSet, write_scratch_files  # noqa: F401
from majl_plugins.training.run_folder.folder import MODEL  # noqa: F401
