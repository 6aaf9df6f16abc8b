"""The same as `iigatorch optimize`."""

from iigatorch.cli.main import main

if __name__ == "__main__":
    main("optimize")
