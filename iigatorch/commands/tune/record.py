"""The checkpoint of `tune`: each finished trial. To resume, the search is made again, and finds their results."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from iigatorch.commands.checkpoints import read_checkpoint
from iigatorch.core.files import write_atomically
from iigatorch.persistence import container
from iigatorch.reporting.exports import flattened


class TrialRecord:
    def __init__(self, path: Path, identity: dict[str, Any], resume: bool) -> None:
        self._path, self._identity = path, flattened(identity)
        saved = read_checkpoint(path, self._identity) if resume else {}
        self._losses: dict[str, float] = json.loads(saved["trials"].tobytes()) if saved else {}
        self.done = 0
        self._save()

    def next_loss(self, point: dict[str, Any], evaluate: Callable[[], float]) -> float:
        """A trial that raises is not kept, so it is tried again after an interruption."""
        self.done += 1
        if (key := json.dumps(point)) not in self._losses:
            self._losses[key] = evaluate()
            self._save()
        return self._losses[key]

    def _save(self) -> None:
        text = np.frombuffer(json.dumps(self._losses).encode(), dtype=np.uint8)
        write_atomically({self._path: container.pack("checkpoint", self._identity, {"trials": text})})
