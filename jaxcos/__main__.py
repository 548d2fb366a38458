import sys

from jaxcos.cli import main

if __name__ == "__main__":
    sys.exit(main())
