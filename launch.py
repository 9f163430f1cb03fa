"""The command line, from a checkout. Installed, it is `t2s`."""

import sys

from t2s_jax.commands.cli import main

if __name__ == "__main__":
    sys.exit(main())
