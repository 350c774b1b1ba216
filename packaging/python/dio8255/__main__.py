"""`python3 -m dio8255 [NAME...]` prints the lines, and then each change."""

import sys

from . import main

sys.exit(main(sys.argv[1:]))
