"""`python -m bbjax`."""

import sys

from bbjax.cli import main

sys.exit(main())
