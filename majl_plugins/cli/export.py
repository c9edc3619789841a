"""`majl export`."""

import argparse
from pathlib import Path

from majl_plugins.core.errors import MajlError, require
from majl_plugins.core.text import printable, user_path
from majl_plugins.storage.atomic import folder_lock, no_empty_folders


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.description = (
        "Write a trained model as one ONNX file, which --model takes and which runs without "
        "PyTorch. The file is checked against the model first."
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file, a run's folder, or a name such as shipped")
    add("-o", "--output", type=user_path, metavar="FILE.onnx", required=True, help="the export")
    quick = "compute in 8 bits, which is quicker; these songs or folders set the ranges"
    add("--int8", nargs="+", default=(), metavar="SONG", help=quick)
    add("--overwrite", action="store_true", help="replace an earlier export")


def run(arguments: argparse.Namespace) -> int:
    """Say how near the export is to the original."""
    from majl_plugins.export.exporting import export_model
    from majl_plugins.models.model_file import load_model

    output = arguments.output
    # `export_model` takes the file's own lock, for the moment at which it writes.
    with no_empty_folders(output.parent), folder_lock(Path(f"{output} export"), wait=False):
        is_free = arguments.overwrite or not output.exists()
        require(is_free, f"{output}: exists. Choose another name, or add --overwrite.")
        model = load_model(arguments.model)
        try:
            difference = export_model(model, output, int8=arguments.int8)
        except MajlError as error:
            raise MajlError(str(error).replace("The model", f"{arguments.model}:", 1)) from error
    errors = f"{difference.logits_db:.0f} dB in the logits"
    if model.stems:
        errors += f", and {difference.target_db:.0f} dB in the stems"
    size = output.stat().st_size / 1e6
    print(printable(f"{output}: {size:.1f} MB. It differs from the original by {errors}."))
    return 0
