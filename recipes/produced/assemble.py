"""Join the last leg's separator with the estimator and the note network of an earlier one.

python recipes/produced/assemble.py FILE [--separator RUN] [--rest RUN]
"""

import argparse

from majl_plugins import load_pair, save_model


def main() -> None:
    """Write the model file."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--separator", default="results/produced/lead2")
    parser.add_argument("--rest", default="results/sung_notes")
    arguments = parser.parse_args()
    model = load_pair(model=arguments.rest, separator_weights=arguments.separator)
    save_model(model, arguments.file)


if __name__ == "__main__":
    main()
