"""The files that a path names, and their bytes once they are unpacked."""

import glob
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from iigatorch.core.errors import InputError, listing, note, suggestion
from iigatorch.core.limits import MAX_FILE_BYTES

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".mat", ".gz", ".zip")
# A workbook is a zip file too, and has one of these.
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "content.xml", "xl/workbook.xml"}
# Deflate can shrink nothing by more than this factor.
_BEST_COMPRESSION = 1032


class File(NamedTuple):
    name: str
    raw: bytes


def listed(paths: Paths) -> list[Path]:
    """Each path is a file, a folder or a pattern. Nothing is checked yet."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    return list(dict.fromkeys(file for path in given for file in _expanded(Path(path).expanduser())))


def contents(paths: Paths) -> list[File]:
    """The limit on the size is for all of them together."""
    found: list[File] = []
    if not (files := listed(paths)):
        raise InputError("The list of files is empty.")
    names = [file.name for file in files]
    for file in files:
        room = MAX_FILE_BYTES - sum(len(other.raw) for other in found)
        name = file.name if names.count(file.name) == 1 else str(file)
        found += _unpacked(File(name, _read_bytes(file, room)), room)
    return found


def _expanded(path: Path) -> list[Path]:
    """A path that gives no file stands for itself, so that reading it says what is wrong."""
    try:
        if path.is_dir():
            return sorted(file for file in path.iterdir() if file.is_file() and _is_table(file.name)) or [path]
        matches = [] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))
        return [file for file in matches if file.is_file() and not _is_hidden(file.name)] or [path]
    except OSError:
        return [path]


def _is_table(name: str) -> bool:
    return name.lower().endswith(_TABLE_SUFFIXES) and not _is_hidden(name)


def _is_hidden(name: str) -> bool:
    """Excel keeps a file named ~$… beside each open workbook."""
    return name.startswith((".", "~$"))


def _read_bytes(path: Path, room: int) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f'The folder "{path}" holds no table, such as a CSV or xlsx file.')
        if not path.is_file():
            others = path.parent.iterdir() if path.parent.is_dir() else ()
            nearby = [other.name for other in others if other.suffix == path.suffix]
            raise InputError(f"There is no file {path}. {suggestion(path.name, nearby) if nearby else ''}".strip())
        if (size := path.stat().st_size) > room:
            raise _too_large(f"{path.name} is {size / 2**30:.1f} GB", room)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _too_large(finding: str, room: int) -> InputError:
    together = " for all files together" * (room < MAX_FILE_BYTES)
    return InputError(f"{finding}, and the limit is {MAX_FILE_BYTES / 2**30:g} GB{together}.")


def _unpacked(file: File, room: int) -> list[File]:
    try:
        if file.raw.startswith(_GZIP):
            return [File(file.name, _gunzipped(file, room))]
        if file.raw.startswith(ZIP) and (archive := _archive_of_tables(file.raw)):
            return list(_members(archive, file.name, room))
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError) as error:
        raise InputError(f"{file.name} is damaged, or packed in a way that is not read ({error}).") from None
    return [file]


def _gunzipped(file: File, room: int) -> bytes:
    """The size that the file states wraps round at 4 GB. So it is measured first, without keeping anything."""
    if len(file.raw) * _BEST_COMPRESSION > room and gzip.GzipFile(fileobj=io.BytesIO(file.raw)).seek(room + 1) > room:
        raise _too_large(f"{file.name} is too large once it is unpacked", room)
    return gzip.decompress(file.raw)


def _archive_of_tables(raw: bytes) -> zipfile.ZipFile | None:
    """None for a workbook, even a damaged one."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return None
    return None if _WORKBOOK_PARTS & set(archive.namelist()) else archive


def _members(archive: zipfile.ZipFile, source: str, room: int) -> Iterator[File]:
    names = {entry: PurePosixPath(entry.filename).name for entry in archive.infolist() if not entry.is_dir()}
    names = {entry: name for entry, name in names.items() if not _is_hidden(name)}
    tables = [entry for entry, name in names.items() if _is_table(name) or len(names) == 1]
    if not tables:
        raise InputError(f"{source} holds no table, such as a CSV or xlsx file.")
    if others := [name for entry, name in names.items() if entry not in tables]:
        note(f"{source}: not read, since they are no tables: {listing(others)}.")
    if (size := sum(entry.file_size for entry in tables)) > room:
        raise _too_large(f"{source} unpacks to {size / 2**30:.1f} GB", room)
    for entry in sorted(tables, key=lambda entry: entry.filename):
        if entry.flag_bits & 1:
            raise InputError(f"{source} is protected by a password. Unpack it first.")
        with archive.open(entry) as member:
            raw = member.read(entry.file_size)
        if raw.startswith(_GZIP) or (raw.startswith(ZIP) and _archive_of_tables(raw)):
            raise InputError(f"{source} holds {entry.filename}, which is packed again. Unpack {source} first.")
        yield File(source if len(tables) == 1 else f"{source}/{entry.filename}", raw)
