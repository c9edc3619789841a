"""Join the wide and the low network of the drums into one model file."""

import argparse
from typing import Any

from majl_plugins import load_pair, save_model

parser = argparse.ArgumentParser(description=__doc__)
for name in ("wide", "low", "output"):
    parser.add_argument(name)
parser.add_argument("--final", action="store_true", help="for the package, and not as a teacher")
arguments = parser.parse_args()

weights = {"weights": [1, 3 if arguments.final else 2]}
both = f"{arguments.wide},{arguments.low}"
model: Any = load_pair(both, model=arguments.wide, separator_args=weights)
if arguments.final:
    # This layer takes a tenth of the time, and the validation songs score better without it.
    del model.separator.members[0].context[0]
    model.spec.separator_args["members"][0]["separator_args"]["context_layers"] = 1
save_model(model, arguments.output)
