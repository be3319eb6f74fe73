"""``python -m sclearn_torch`` is the ``sclearn-torch`` command."""

import sys

from sclearn_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
