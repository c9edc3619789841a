"""`python -m majl_plugins` is the `majl` command, which is how `torchrun -m` starts it."""

import sys

from majl_plugins.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
