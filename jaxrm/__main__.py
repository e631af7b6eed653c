"""`python -m jaxrm`."""

import sys

from jaxrm._cli import main

if __name__ == "__main__":
    sys.exit(main())
