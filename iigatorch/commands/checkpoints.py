"""What the checkpoints of all commands share."""

from pathlib import Path
from typing import Any

from iigatorch.core.errors import InputError, listing, warn
from iigatorch.persistence import container
from iigatorch.persistence.schema import Arrays


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, after a checkpoint was saved. The message says how to go on."""

    @classmethod
    def in_folder(cls, folder: Path) -> "Interrupted":
        return cls(f"Stopped. To go on, repeat the command with: resume=true output_dir={folder}")


def read_checkpoint(path: Path, identity: dict[str, Any]) -> Arrays:
    """It must be of the run that `identity` describes. Without the file, there is a warning and nothing."""
    if not path.exists():
        warn(f"{path.parent} has no checkpoint, so the run starts from the beginning.")
        return {}
    kind, saved, arrays = container.unpack(path)
    if kind != "checkpoint":
        raise InputError(f"{path} is not a checkpoint.")
    if changed := sorted(key for key in {*saved, *identity} if saved.get(key) != identity.get(key)):
        raise InputError(
            f"The checkpoint in {path.parent} is of another run; these differ: {listing(changed)}. "
            "Repeat the first command with resume=true, or start again with overwrite=true."
        )
    return arrays
