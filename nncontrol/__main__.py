import sys

from nncontrol.cli import main

sys.exit(main())
