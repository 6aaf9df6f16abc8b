"""Checkpoints of a training run.

A run is a fixed sequence of loops. A checkpoint holds the last state of each loop so far; to resume, the run is
made again, and each loop starts from its saved state.
"""

import signal
import threading
import time
from dataclasses import replace
from pathlib import Path
from types import FrameType, TracebackType
from typing import Any, TypeVar

import torch

from iigatorch.commands.checkpoints import Interrupted, read_checkpoint
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.core.files import write_atomically
from iigatorch.core.monitor import Monitor, Snapshot, Tensors, prefixed, section
from iigatorch.finetune import LM
from iigatorch.persistence import container
from iigatorch.reporting.exports import flattened

J = TypeVar("J", bound=RecipeJob)
SEPARATE = "a network for each target"
"""In the identity of such a run."""
# Saving may take up at most one part in this many of the time.
_PATIENCE = 10
_EARLIER_DEFAULTS = {
    "mu": (0.001, 0.005), "mu_decrease": (0.1,), "mu_increase": (10.0,), "mu_max": (1e10,), "min_gradient": (1e-7,),
    "initial_decay": (0.01,),
}  # fmt: skip


def as_it_began(job: J, path: Path) -> tuple[J, bool]:
    """A run that began under an earlier release's defaults goes on with them: its fine-tuner, its test rows and its
    device. It also says whether several targets had a network each."""
    if not path.exists():
        return job, True
    saved, tuner = container.unpack(path)[1], job.finetune
    if isinstance(tuner, LM):
        tuner = replace(tuner, **{
            name: value
            for name, values in _EARLIER_DEFAULTS.items()
            if getattr(tuner, name, 0) is None and (value := saved.get(f"finetune.{name}")) in values
        })  # fmt: skip
    data = replace(job.data, test=0.2) if job.data.test is None and saved.get("data.test") == 0.2 else job.data
    device = "cuda" if job.device == "auto" and saved.get("device") == "cuda" else job.device
    return replace(job, finetune=tuner, data=data, device=device), SEPARATE in saved


class Checkpoints(Monitor):
    """Saves now and then. Inside `with`, Ctrl-C saves at the end of the current step and stops."""

    def __init__(self, path: Path, identity: dict[str, Any], seconds: float, resume: bool) -> None:
        self._path, self._identity, self._seconds = path, flattened(identity), seconds
        saved = read_checkpoint(path, self._identity) if resume else {}
        self._saved = {name: torch.tensor(array, device="cpu") for name, array in saved.items()}
        self._loop, self._due = -1, time.monotonic() + seconds
        self._interrupted = False
        self._previous_handler: Any = None

    def __enter__(self) -> "Checkpoints":
        if threading.current_thread() is threading.main_thread():
            self._previous_handler = signal.signal(signal.SIGINT, self._on_interrupt)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._previous_handler is not None:
            signal.signal(signal.SIGINT, self._previous_handler)

    def begin(self, stage: str, total: int) -> Tensors | None:
        self._loop += 1
        return section(f"{self._loop}/", self._saved) or None

    def advance(self, done: int, snapshot: Snapshot) -> None:
        if self._interrupted or time.monotonic() >= self._due:
            started = time.monotonic()
            self.end(snapshot)
            arrays = {name: value.cpu().contiguous().numpy() for name, value in self._saved.items()}
            write_atomically({self._path: container.pack("checkpoint", self._identity, arrays)})
            self._due = time.monotonic() + max(self._seconds, _PATIENCE * (time.monotonic() - started))
        if self._interrupted:
            raise Interrupted.in_folder(self._path.parent)

    def end(self, snapshot: Snapshot) -> None:
        self._saved |= prefixed(f"{self._loop}/", snapshot())

    def _on_interrupt(self, number: int, frame: FrameType | None) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True
