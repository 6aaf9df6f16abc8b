"""The same as `iigatorch tune`."""

from iigatorch.cli.main import main

if __name__ == "__main__":
    main("tune")
