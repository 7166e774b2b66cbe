"""Run the command line as `python -m etdid`, which does the same as the `etdid` command."""

import sys

from etdid.cli import main

sys.exit(main())
