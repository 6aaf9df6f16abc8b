"""Checkpoints of a sweep: one file that says which sweep it is, and one for each job that has finished."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from iigatorch.commands.checkpoints import Interrupted, read_checkpoint
from iigatorch.commands.folder import RunFolder, checkpoint_in, earlier_results
from iigatorch.commands.job import Job
from iigatorch.core.files import write_atomically
from iigatorch.persistence import container
from iigatorch.reporting.exports import to_json


@contextlib.contextmanager
def resumable(sweep: RunFolder, jobs: list[list[str]], is_resumed: bool) -> Iterator[None]:
    """`jobs` are each one's overrides. Another launcher may do the rest."""
    own = [sorted(word for word in job if not word.lstrip("+").startswith(("hydra", "overwrite="))) for job in jobs]
    identity = {"the jobs' settings": own}
    if is_resumed:
        read_checkpoint(sweep.checkpoint(0), identity)
    else:
        sweep.remove_checkpoint()
    write_atomically({sweep.checkpoint(0): container.pack("checkpoint", identity, {})})
    try:
        yield
    except KeyboardInterrupt:
        raise Interrupted.in_folder(sweep.path) from None
    except Exception:
        if not any(sweep.checkpoint(1 + index).exists() for index in range(len(jobs))):
            sweep.remove_checkpoint()
        raise


def keep_row(index: int, job: Job, figures: dict[str, Any]) -> None:
    """Each figure is a number, or under a name that ends in "_by_run" an array."""
    assert job.output_dir
    arrays = {name: np.array(value, dtype=float, ndmin=1) for name, value in figures.items()}
    contents = container.pack("checkpoint", {"digest": _digest(job)}, arrays)
    write_atomically({checkpoint_in(Path(job.output_dir).parent, 1 + index): contents})


def finished_row(folder: Path, index: int, job: Job) -> dict[str, Any] | None:
    """None if the job has yet to finish, or if its settings, its table or its folder have changed since."""
    path = checkpoint_in(folder, 1 + index)
    if not path.exists() or not earlier_results(folder / str(index)):
        return None
    _, saved, arrays = container.unpack(path)
    figures = {name: values if name.endswith("_by_run") else float(values[0]) for name, values in arrays.items()}
    return {"job": index, "error": None} | figures if saved.get("digest") == _digest(job) else None


def _digest(job: Job) -> str:
    """A file counts by its size and time, since reading it again for each job could take as long as the job."""
    files = [(own.st_size, own.st_mtime_ns) for name in job.inputs if (own := _status(name))]
    return hashlib.sha256(to_json({"settings": job.record(), "files": files})).hexdigest()


def _status(name: str) -> Any:
    path = Path(name).expanduser()
    return path.stat() if path.exists() else None
