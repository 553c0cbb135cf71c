"""`python -m fem_eig` is the `fem-eig` command."""

import sys

from fem_eig.cli import main

sys.exit(main())
