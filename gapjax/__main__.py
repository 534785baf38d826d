"""`python -m gapjax` is the `gapjax` command."""

import sys

from gapjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
