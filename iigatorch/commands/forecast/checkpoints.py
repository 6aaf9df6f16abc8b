"""Checkpoints of a forecast. Each save adds a file with the batches fitted since the last, so it is always quick."""

import time
from types import TracebackType
from typing import Any

import torch

from iigatorch.commands.checkpoints import Interrupted, read_checkpoint
from iigatorch.commands.folder import RunFolder
from iigatorch.core.files import write_atomically
from iigatorch.core.monitor import Monitor, Snapshot, Tensors
from iigatorch.persistence import container
from iigatorch.reporting.exports import flattened


class BatchCheckpoints(Monitor):
    """Saves now and then. Inside `with`, Ctrl-C saves the finished batches, and does not wait for the others."""

    def __init__(self, folder: RunFolder, identity: dict[str, Any], seconds: float, resume: bool) -> None:
        self._folder, self._identity, self._seconds = folder, flattened(identity), seconds
        self._due, self._parts = time.monotonic() + seconds, 0
        self._saved: Tensors = {}
        self._snapshot: Snapshot = dict
        if resume:
            self._read()

    def __enter__(self) -> "BatchCheckpoints":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(error, KeyboardInterrupt):
            self._save()
            if self._parts:
                raise Interrupted.in_folder(self._folder.path) from None

    def begin(self, stage: str, total: int) -> Tensors | None:
        if stage != "batches":
            return None
        saved, self._saved = self._saved, {}
        return saved or None

    def advance(self, done: int, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        if time.monotonic() >= self._due:
            self._save()

    def _save(self) -> None:
        arrays = {name: value.numpy() for name, value in self._snapshot().items()}
        if not arrays:
            return
        if not self._parts:
            self._folder.remove_checkpoint()
        write_atomically({self._folder.checkpoint(self._parts): container.pack("checkpoint", self._identity, arrays)})
        self._due, self._parts = time.monotonic() + self._seconds, self._parts + 1

    def _read(self) -> None:
        while arrays := read_checkpoint(self._folder.checkpoint(self._parts), self._identity):
            self._saved |= {name: torch.from_numpy(array) for name, array in arrays.items()}
            self._parts += 1
            if not self._folder.checkpoint(self._parts).exists():
                break
