"""`python -m ccopf_dsl` is the `ccopf` command."""

import sys

from ccopf_dsl.cli import main

if __name__ == "__main__":
    sys.exit(main())
