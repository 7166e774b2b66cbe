"""`python -m etdid`."""

import sys

from etdid.cli import main

sys.exit(main())
