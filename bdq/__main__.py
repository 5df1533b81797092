"""`python -m bdq` is the `bdq` command."""

import sys

from bdq.cli import main

if __name__ == "__main__":
    sys.exit(main())
