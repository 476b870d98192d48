"""`python -m ex9000_async` is the `ex9000` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
