"""Trains several systems under torchrun, and reports on each process as Python exits."""

import atexit
import json
import os
import sys
import weakref
from pathlib import Path

from torch import distributed

from majl_plugins import train
from majl_plugins.training.brain import JointBrain

runs, folder = json.loads(sys.argv[1]), Path(sys.argv[2])
fit, weight_sums = JointBrain.fit, []


def fit_and_sum(brain, *args):
    fit(brain, *args)
    weight_sums.append(sum(p.double().sum().item() for p in brain.objective.parameters()))


# Registered first, so that it runs last.
@atexit.register
def report():
    found = {"weight_sums": weight_sums, "group_is_freed": group() is None}
    (folder / f"rank{os.environ['RANK']}.json").write_text(json.dumps(found))


JointBrain.fit = fit_and_sum
for name, settings in runs.items():
    train(name, **settings, output_folder=folder / name)
group = weakref.ref(distributed.group.WORLD)
