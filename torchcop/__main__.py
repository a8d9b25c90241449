"""``python -m torchcop``."""

import sys

from torchcop.cli import main

sys.exit(main())
