"""`majl publish`."""

import argparse
import shlex
from pathlib import Path

from majl_plugins.core.text import one_line


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Write what a hub repository needs of a finished run: the weights, an ONNX export where "
        "one can be made, the recipe, the scores and a model card. Nothing is uploaded."
    )
    add = parser.add_argument
    add("run_folder", type=Path, metavar="RUN", help="a run's output folder")
    add("-o", "--output", type=Path, metavar="FOLDER", required=True, help="the folder to write")
    add("--name", metavar="OWNER/REPO", help="the repository that the card's commands will name")
    add("--license", metavar="ID", help="the weights' licence, such as mit or cc-by-nc-4.0")
    add("--no-export", action="store_true", help="leave the ONNX export out")
    add("--overwrite", action="store_true", help="replace what MAJL published there")


def run(arguments: argparse.Namespace) -> int:
    """Say what was written, and how to upload it."""
    from majl_plugins.tools.publishing import Publication

    folder = arguments.output.expanduser()
    publication = Publication(
        arguments.run_folder.expanduser(), folder, arguments.name, arguments.license
    )
    names = publication.write(exports=not arguments.no_export, overwrite=arguments.overwrite)
    print(one_line(f"{folder}: wrote {', '.join(names)}."))
    upload = shlex.join(["hf", "upload", publication.repository, str(folder)])
    print(one_line(f"Read README.md and its terms, then upload the folder: {upload}"))
    return 0
