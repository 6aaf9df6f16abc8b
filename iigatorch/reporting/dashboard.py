"""TensorBoard logs. Curves are the median and the quartiles over runs, and leave the device in batches."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from iigatorch.core.files import naming_full_disk
from iigatorch.core.monitor import CURVE, Monitor, Snapshot, Tensors, section
from iigatorch.reporting.curves import held
from iigatorch.reporting.exports import flattened
from iigatorch.reporting.figures import to_png

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECONDS_PER_BATCH = 3.0


@contextlib.contextmanager
def open_dashboard(folder: Path) -> Iterator[Dashboard]:
    """One run of the dashboard. Records are written in the calling thread, so a full disk is an ordinary error."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"events.out.tfevents.{int(time.time())}.iigatorch"
    with naming_full_disk(path), path.open("wb") as file:
        yield Dashboard(RecordWriter(file), str(folder))


class Dashboard(Monitor):
    """As a monitor it follows the first search and the first fine-tuning that it sees; restarts would overlap them."""

    wants_statistics = True

    def __init__(self, writer: Any, name: str) -> None:
        self._writer, self._name = writer, name
        self._stage: str | None = None
        self._seen: set[str] = set()
        self._logged, self._logged_at = 0, 0.0
        writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())

    def begin(self, stage: str, total: int) -> None:
        self._stage = None if stage in self._seen else stage
        self._seen.add(stage)
        self._logged, self._logged_at = 0, time.monotonic()

    def advance(self, done: int, snapshot: Snapshot) -> None:
        if time.monotonic() - self._logged_at > _SECONDS_PER_BATCH:
            self.end(snapshot)

    def end(self, snapshot: Snapshot) -> None:
        if self._stage:
            state = snapshot()
            curves, final = section(CURVE, state), _last_final_step(state) + 1
            self.add_curves(self._stage, {name: curve[:, :final] for name, curve in curves.items()}, self._logged)
            self._logged, self._logged_at = final, time.monotonic()

    def add_curves(self, group: str, curves: Tensors, first: int = 0, steps: list[int] | None = None) -> None:
        lines = {}
        for name, curve in curves.items():
            lower, lines[f"{group}/{name}"], upper = _quartiles(held(curve))
            if len(curve) > 1:
                lines |= {f"{group}/{name}_q25": lower, f"{group}/{name}_q75": upper}
        for index in range(first, min(map(len, lines.values()))):
            self.add_scalars({tag: values[index] for tag, values in lines.items()}, steps[index] if steps else index)
        self._writer.flush()

    def add_scalars(self, values: dict[str, float], step: int = 0) -> None:
        finite = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items() if math.isfinite(value)]
        self._write(Summary(value=finite), step)

    def add_figure(self, tag: str, figure: Figure) -> None:
        width, height = (round(inches * 100) for inches in figure.get_size_inches())
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=to_png(figure, dpi=100))
        self._write(Summary(value=[Summary.Value(tag=tag, image=image)]), 0)

    def add_hyperparameters(self, settings: dict[str, Any], final: dict[str, float]) -> None:
        """Into this same run, so that a sweep shows one run for each job."""
        flat = {
            key: value if isinstance(value, int | float | str) else str(value)
            for key, value in flattened(settings).items()
            if value not in (None, [])
        }
        self._write(hparams_pb(flat, trial_id=self._name), 0)
        self.add_scalars({f"final/{name}": value for name, value in final.items()})

    def _write(self, summary: Any, step: int) -> None:
        self._writer.write(Event(wall_time=time.time(), step=step, summary=summary).SerializeToString())


def _quartiles(values: Float[np.ndarray, "runs steps"]) -> Float[np.ndarray, "3 steps"]:
    """NaN beside a run whose loss is infinite."""
    with np.errstate(invalid="ignore"):
        lower, upper = np.quantile(values, [0.25, 0.75], axis=0)
    return np.stack([lower, np.median(values, axis=0), upper])


def _last_final_step(state: Tensors) -> int:
    """Runs are at different epochs; a step is final once every run that still goes on has reached it."""
    if "generation" in state:
        return int(state["generation"])
    epoch, running = state["state.epoch"], state["state.stop"] == 0
    return int(epoch[running].min() if running.any() else epoch.max())
