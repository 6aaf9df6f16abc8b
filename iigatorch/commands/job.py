"""What all commands share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from iigatorch.commands.choices import REGISTRIES
from iigatorch.commands.folder import RunFolder
from iigatorch.core.monitor import Monitor
from iigatorch.core.settings import Settings, registered_name, setting
from iigatorch.reporting.report import Report


@dataclass(frozen=True)
class Outcome:
    report: Report
    metrics: dict[str, Any]
    files: dict[str, bytes]
    files_of_report: dict[str, Callable[[Report], bytes]] = field(default_factory=dict)
    """These are made last, from the report with all its warnings."""
    samples: dict[str, np.ndarray] = field(default_factory=dict)
    """Each run's losses, for a sweep to pool."""
    settings: dict[str, Any] | None = None
    """Those that give this result, where they are not the job's own."""


@dataclass(frozen=True, kw_only=True)
class Job(Settings, ABC):
    group_defaults: ClassVar[dict[str, dict[str, Any]]] = {}
    """Defaults of this command that hold for every choice in a config group."""
    results: ClassVar[tuple[str, ...]] = ()
    """Files that it is sure to write, besides those of every run. A clash with them is found before the work."""
    output_dir: str | None = setting(None, "Where the files go. null makes a new folder under `outputs/`.")
    overwrite: bool = setting(False, "Replace the run that `output_dir` already holds.")
    threads: int | None = setting(
        None, "CPU threads. null is all cores, or one for each job of a sweep.", at_least=1, at_most=1024
    )

    @property
    def inputs(self) -> list[str]:
        """The user's files that it reads."""
        return []

    @property
    def resuming(self) -> bool:
        return False

    @abstractmethod
    def run(self, folder: RunFolder, progress: Monitor) -> Outcome: ...

    def record(self) -> dict[str, Any]:
        """The settings that bear on the result, as plain values."""
        incidental = ("output_dir", "overwrite", "resume", "checkpoint_seconds", "figures")
        return {key: value for key, value in plain(self).items() if key not in incidental}


@dataclass(frozen=True, kw_only=True)
class FittingJob(Job):
    seed: int = setting(0, "The same seed gives the same result.", at_least=0)
    device: str = setting(
        "auto", "auto, cpu, cuda or cuda:N. auto gives a GPU only the stages that are large enough to gain."
    )


@dataclass(frozen=True, kw_only=True)
class ResumableJob(FittingJob):
    resume: bool = setting(False, "Continue from the checkpoint in `output_dir`.")
    checkpoint_seconds: float = setting(5.0, "Time between two checkpoints.", at_least=0)

    @property
    def resuming(self) -> bool:
        return self.resume


def plain(value: Any) -> Any:
    """Settings as nested dicts. A group's choice is kept under `name`, or for an outside class under `_target_`."""
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if not isinstance(value, Settings):
        return value
    choice: dict[str, str] = {}
    for base, registry in REGISTRIES.items():
        if isinstance(value, base):
            name, kind = registered_name(value, registry), type(value)
            choice = {"name": name} if name else {"_target_": f"{kind.__module__}.{kind.__qualname__}"}
    return choice | {own.name: plain(getattr(value, own.name)) for own in fields(value) if own.repr}
