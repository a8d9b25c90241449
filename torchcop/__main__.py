"""``python -m torchcop``."""

import sys

from torchcop.cli import main

if __name__ == "__main__":
    sys.exit(main())
