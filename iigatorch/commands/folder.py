"""A run's folder. An earlier result in it stays whole until the new one is complete, and no input is ever touched."""

import contextlib
import hashlib
import io
import itertools
import json
import re
import shutil
import time
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any

import filelock

from iigatorch.core.errors import InputError, note, warn
from iigatorch.core.files import unwritable, write_atomically

CHECKPOINT = "checkpoint.safetensors"
EVERY_RUN = ("config.yaml", "report.html", "metrics.json")
# Release 0.2.0 did not write these, so a folder that worked with it may hold a user's file of the same name.
_NEWER_FILES = re.compile(
    r"(history|lifts|models|reading|shifts|importance|tracking|edits|stock|exceptions)\.csv|"
    r"formula\.txt|network\.m|((importance|responses|surface)(_\d+)?|(scatter|samples_\w+|error_histogram)_\d+)\.(png|pdf)"
)
_LOCK, _STAGED_LOGS = ".iigatorch.lock", ".tensorboard.part"
# Release 0.1.0 did not list its files in metrics.json. These are the ones that each of its commands wrote, by a key
# that only that command's metrics have.
_UNLISTED = {
    "backtest": r"(forecast|backtest|effects|future_drivers|predictions)\.csv|model\.safetensors",
    "test_spread": r"predictions\.csv|model\.safetensors",
    "methods": r"comparison\.(csv|md|tex)|(significance|runs)\.csv|(convergence|boxplots)\.png",
    "claims": r"(table_\d|figures_3_and_4)\.csv|(figure_[56]|figures_3_and_4)\.png",
    "rows": r"predictions\.csv",
}


class RunFolder:
    """Inside `with`, no other run can use the folder. `results` are files that the run is sure to write."""

    def __init__(
        self,
        output_dir: str | None,
        command: str,
        overwrite: bool,
        resuming: bool = False,
        results: Sequence[str] = (),
        inputs: Sequence[str] = (),
    ) -> None:
        if output_dir is None and resuming:
            raise InputError("resume=true needs the output_dir of the run that was interrupted.")
        self._path = None if output_dir is None else Path(output_dir).expanduser()
        self._command, self._overwrite, self._resuming, self._results = command, overwrite, resuming, results
        self._inputs = [path for name in inputs if name and (path := Path(name).expanduser()).exists()]
        self._release = contextlib.ExitStack()
        self._holds_result = False

    def __enter__(self) -> "RunFolder":
        if self._path is not None:
            with self._release:
                self._lock(self._path)
                self._check_start(self._path)
                self._release = self._release.pop_all()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._release.close()

    @property
    def path(self) -> Path:
        """Without an output_dir it is made on first use, so that a mistake in the input leaves no empty folder."""
        stamp, attempts = time.strftime("%Y-%m-%d_%H-%M-%S"), itertools.count(1)
        while self._path is None:
            path = Path("outputs", self._command, stamp if (attempt := next(attempts)) == 1 else f"{stamp}_{attempt}")
            path.parent.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileExistsError):
                path.mkdir()
                self._path = path
        return self._path

    def tensorboard(self) -> Path:
        """An empty folder for logs: the final one, unless an earlier result's logs are there."""
        path = self.path / (_STAGED_LOGS if self._holds_result else "tensorboard")
        _remove_logs(path)
        return path

    def commit(self, files: dict[str, bytes]) -> None:
        """Writes the files, and removes what is left of an earlier result."""
        self._check_files(files)
        stale = [path for path in earlier_results(self.path) if path.name not in files and not self._is_input(path)]
        write_atomically({self.path / name: contents for name, contents in files.items()}, stale)
        if self._holds_result:
            _remove_logs(self.path / "tensorboard")
        if (staged := self.path / _STAGED_LOGS).is_dir():
            shutil.copytree(staged, self.path / "tensorboard", dirs_exist_ok=True)
            shutil.rmtree(staged)
        self.remove_checkpoint()

    def beside_the_users(self, files: dict[str, bytes]) -> dict[str, bytes]:
        """Without the newer results whose name an input has, or a file that is no part of an earlier result."""
        kept, ours = dict(files), earlier_results(self.path)
        for path in (self.path / name for name in files if _NEWER_FILES.fullmatch(name)):
            if self._is_input(path) or (path.exists() and path not in ours):
                warn(f"{path} is your own file, so the result with that name was not written.")
                del kept[path.name]
        return kept

    def keep_edited_workbooks(self, files: Iterable[str], subfolder: str = "") -> None:
        """Copies each that these files would replace, or that would go with the earlier result."""
        folder = self.path / subfolder
        for path in {*earlier_results(folder), *(folder / name for name in files)}:
            if path.suffix == ".xlsx" and was_edited(path):
                contents, day = path.read_bytes(), time.strftime("%Y-%m-%d", time.localtime(path.stat().st_mtime))
                names = (f"{path.stem}-edited-{day}{f'-{count}' * (count > 1)}.xlsx" for count in itertools.count(1))
                copies = (path.with_name(name) for name in names)
                copy = next(own for own in copies if not own.exists() or own.read_bytes() == contents)
                write_atomically({copy: contents})
                note(
                    f"{path} may hold your edits, so it is kept as {copy}. "
                    "To use the figures of its sheet Plan, name that file with overrides=."
                )

    def checkpoint(self, part: int) -> Path:
        return checkpoint_in(self.path, part)

    def remove_checkpoint(self) -> None:
        for path in (*self.path.glob(f".[0-9]*.{CHECKPOINT}"), self.checkpoint(0)):
            path.unlink(missing_ok=True)

    def clear(self, subfolder: str) -> None:
        """Removes the result of a sweep's job, and the folder if nothing else is in it."""
        folder = self.path / subfolder
        self.keep_edited_workbooks((), subfolder)
        for path in (*earlier_results(folder), folder / "error.txt"):
            if not self._is_input(path):
                path.unlink(missing_ok=True)
        _remove_logs(folder / "tensorboard")
        _remove_if_empty(folder)

    def _lock(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"output_dir={path} is a file. Name a folder.")
        for new in reversed([folder for folder in (path, *path.parents) if not folder.exists()]):
            self._release.callback(_remove_if_empty, new)
        path.mkdir(parents=True, exist_ok=True)
        try:
            # The system releases it when a process dies, so a killed run never blocks the next.
            self._release.enter_context(filelock.FileLock(path / _LOCK, timeout=0))
        except filelock.Timeout:
            raise InputError(f"Another run is using {path}. Give each its own output_dir.") from None
        self._release.callback(_remove_lock, path / _LOCK)

    def _check_start(self, path: Path) -> None:
        self._holds_result = bool(earlier_results(path)) or (path / "sweep.csv").exists()
        if (path / CHECKPOINT).exists() and not self._overwrite:
            if not self._resuming:
                raise InputError(f"{path} holds an interrupted run. Add resume=true to continue it, or overwrite=true.")
            # The interrupted run may itself have been replacing a result.
            self._overwrite = self._holds_result
        if self._holds_result and not self._overwrite:
            raise InputError(f"{path} already holds a finished run. Choose another output_dir, or add overwrite=true.")
        self._check_files(name for name in self._results if not _NEWER_FILES.fullmatch(name))

    def _check_files(self, names: Iterable[str]) -> None:
        for path in (self.path / name for name in names if (self.path / name).exists()):
            if self._is_input(path):
                raise InputError(
                    f"{path} is an input of this run, and a result would replace it. Choose another output_dir."
                )
            if not self._overwrite:
                raise InputError(
                    f"{path} exists, and a result would replace it. Choose another output_dir, or add overwrite=true."
                )
            try:
                path.open("ab").close()
            except OSError as error:
                raise unwritable(path, error) from None

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(other) for other in self._inputs)


def checkpoint_in(folder: Path, part: int) -> Path:
    """That of a forecast or a sweep grows by further files."""
    return folder / (f".{part}.{CHECKPOINT}" if part else CHECKPOINT)


def earlier_results(folder: Path) -> list[Path]:
    """The files of a finished run in this folder, as its metrics.json lists them. Any others are the user's."""
    if not (metrics := _metrics(folder)):
        return []
    unlisted = next((pattern for key, pattern in _UNLISTED.items() if key in metrics), "")
    listed = metrics.get("files") or [path.name for path in folder.iterdir() if re.fullmatch(unlisted, path.name)]
    return [path for path in folder.iterdir() if path.is_file() and path.name in (*listed, *EVERY_RUN)]


def workbook_digest(contents: bytes) -> str:
    """Of all but the time at which it was written."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(contents)) as book:
        parts = [(part.filename, part.CRC) for part in book.infolist() if part.filename != "docProps/core.xml"]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
    return ""


def was_edited(workbook: Path) -> bool:
    """Whether it is there, and not known to be as its run wrote it. Releases before 0.4.0 kept no digest."""
    digests = _metrics(workbook.parent).get("digests", {})
    return workbook.is_file() and workbook_digest(workbook.read_bytes()) != digests.get(workbook.name)


def _metrics(folder: Path) -> dict[str, Any]:
    """Empty unless they are a finished run's."""
    try:
        metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return metrics if isinstance(metrics, dict) and "warnings" in metrics else {}


def _remove_logs(folder: Path) -> None:
    """Only ours: the folder may hold other logs too."""
    for path in list(folder.glob("**/events.out.tfevents.*.iigatorch")):
        path.unlink()
        _remove_if_empty(path.parent)
    _remove_if_empty(folder)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _remove_lock(path: Path) -> None:
    # Windows keeps an open file, and there the lock removes it itself.
    with contextlib.suppress(OSError):
        path.unlink()
