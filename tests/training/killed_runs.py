"""Trains in child processes that are killed at chosen moments, then once to the end."""

import json
import os
import signal
import sys

import speechbrain.lobes  # noqa: F401  (imported once, for all children)
import torch._dynamo  # noqa: F401

from majl_plugins.storage import record
from majl_plugins.systems.majl import pseudo_labels
from majl_plugins.training import brain, curriculum, experiment
from majl_plugins.training.run_folder import checkpoints

# An owner, its function, and after which call the process dies.
MOMENTS = [
    (brain.JointBrain, "optimizers_step", 3),
    (checkpoints, "_save_state", 2),
    (brain, "save_model", 1),
    (checkpoints.os, "fsync", 1),
    (checkpoints.Path, "rename", 1),
    (experiment, "score_dataset", 1),
    (pseudo_labels, "write_tensors", 1),
    (curriculum.Curriculum, "_write_scratch_files", 1),
    (brain.JointBrain, "fit_batch", 7),
    (experiment, "write_own", 1),
    (record, "record_ahead", 1),
]


def die_after(owner, name, calls):
    original, count = getattr(owner, name), iter(range(1, calls + 1))

    def fatal(*args, **kwargs):
        result = original(*args, **kwargs)
        if next(count) == calls:
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    setattr(owner, name, fatal)


if __name__ == "__main__":
    settings = json.loads(sys.argv[1])
    for moment in MOMENTS:
        if os.fork() == 0:
            die_after(*moment)
            experiment.train("majl.yaml", **settings)
            os._exit(0)
        assert os.wait()[1] == signal.SIGKILL, moment
    experiment.train("majl.yaml", **settings)
