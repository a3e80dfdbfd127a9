"""`python -m kilnledger.pipelines` is the `kilnledger` command."""

import sys

from kilnledger.pipelines.cli import main

if __name__ == "__main__":
    sys.exit(main())
