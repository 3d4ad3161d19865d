import sys

from jaxepi.cli import main

sys.exit(main())
