"""Typed arguments to Hydra overrides.

Hydra's grammar rejects Chinese, parentheses and much else, and OmegaConf evaluates `${...}`. So names and paths
travel through both percent-encoded, and come out exactly as typed.
"""

import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from iigatorch.core.errors import InputError

GROUPS = ("data", "features", "model", "optimizer", "finetune", "experiment")
_TEXT = {"output_dir", "model_path", "note", "holidays", "ray_address", "device", "maximize", "minimize", "previous"}
_TEXT |= {f"data.{key}" for key in ("path", "future", "events", "sheet", "encoding", "delimiter", "decimal")}
_TEXT |= {f"data.{key}" for key in ("target", "time", "series", "count", "available")}
_LISTS = {"data.drivers", "data.categories", "methods", "scenarios", "constraints", "integers"}
_NAME_OR_LIST = {"data.target", "data.time", "data.series"}
_FILE = re.compile(r"^[^-].*\.\w{2,8}$")
_SHARES_OR_TIMES = {"data.test", "data.validation"}
_LIKE_OWN_FILES = ("file", "simulated_experiment")
_GREY_KEYS = {"features", "features.select", "features.threshold", "features.rho", "features.normalise"}
_ALIASES = {"hydra.run.dir": "output_dir", "hydra.sweep.dir": "output_dir"}
# An item of a list, and its quotation mark if it has one. Within quotes that mark is doubled.
_LIST_ITEM = re.compile(r"""\s*((["'])(?:(?!\2).|\2\2)*\2|\[[^\]]*\]|[^,]*?)\s*(?:,|$)""", re.DOTALL)
_ENCODED = "text%"
# Each with an example.
_MAPPINGS = {
    "data.where": "{status:paid,shop:[north,south]}",
    "ranges": "{time:[10,40]}",
    "fixed": "{machine:M2}",
    "space": "{model.hidden:[4,60]}",
}
# A name and a value within braces. Each is in quotes, in brackets, or bare up to the next separator.
_ENCLOSED = r""""[^"]*"|'[^']*'|\[(?:\[[^\]]*\]|[^\]])*\]"""
_PAIR = re.compile(rf"(\s*(?:{_ENCLOSED}|[^:,]*?)\s*):(\s*(?:{_ENCLOSED}|[^,]*?)\s*)(?:,|$)")
_OPTIONS = {"--config-dir": "config_dir", "-cd": "config_dir", "--config-name": "config_name", "-cn": "config_name"}


@dataclass
class Arguments:
    command: str
    typed: dict[str, str] = field(default_factory=dict)
    sweep: bool = False
    show_config: bool = False
    config_dir: str | None = None
    config_name: str | None = None
    own_configs: list[str] = field(default_factory=list)
    """The files that --config-name may mean."""

    def overrides(self) -> list[str]:
        typed = dict(self.typed)
        # The user's own file inherits nothing from the steel table: not its columns, nor its choice of factors.
        if "data.path" in typed and "data" not in typed and self.config_name is None:
            typed["data"] = "file"
        is_own = typed.get("data") in _LIKE_OWN_FILES and self.config_name is None
        if is_own and self.command in ("train", "compare", "tune") and not typed.keys() & {*_GREY_KEYS, "experiment"}:
            typed["features"] = "all"
        found = [self._override(key, value) for key, value in typed.items()]
        if self.config_dir:
            found.append(f"hydra.searchpath=['file://{Path(self.config_dir).resolve().as_posix()}']")
        return found

    def _override(self, key: str, value: str) -> str:
        if key in GROUPS or key.startswith("hydra"):
            return f"{'++' * key.startswith('hydra.')}{key}={value}"
        if (mapping := next((own for own in _MAPPINGS if f"{key}.".startswith(f"{own}.")), None)) and value != "null":
            return f"++{mapping}={_protected_mapping(mapping, key, value)}"
        is_flag = key == "data.count" and value.lower() in ("true", "false")
        if key in _TEXT | _LISTS | _SHARES_OR_TIMES and value != "null" and not is_flag:
            is_one = not self.sweep or key == "output_dir" or (key == "data.path" and Path(value).is_file())
            choices = [value] if is_one else re.findall(r"\[[^\]]*\]|\"[^\"]*\"|'[^']*'|[^,]+", value) or [value]
            value = ",".join(_protected(key, choice) for choice in choices)
        # Defaults live in the settings classes, which also reject unknown keys. The YAML files need not list them.
        return f"++{key}={value}"


def parse(command: str, words: Sequence[str]) -> Arguments:
    arguments, rest, further = Arguments(command), list(words), []
    while rest:
        word = rest.pop(0)
        key, equals, value = word.partition("=")
        is_file = os.path.isfile(word) or (not equals and (_FILE.search(word) or os.path.isdir(word) or "*" in word))
        if word in ("-m", "--multirun"):
            arguments.sweep = True
        elif key in ("--cfg", "-c"):
            arguments.show_config = True
            rest = rest[1:] if rest[:1] == ["job"] else rest
        elif key in _OPTIONS and (equals or rest):
            setattr(arguments, _OPTIONS[key], value if equals else rest.pop(0))
        elif is_file and command == "optimize" and "model_path" not in arguments.typed:
            arguments.typed["model_path"] = word
        elif is_file and "data.path" not in arguments.typed:
            arguments.typed["data.path"] = word
        elif is_file:
            further.append(word)
        elif command == "predict" and key in ("data.path", "data.future") and _is_list_of_files(value):
            arguments.typed["scenarios"] = value
        elif command == "predict" and word == "model=module":
            # The file says so too, and a user may well repeat it beside model.factory.
            continue
        elif equals and re.fullmatch(r"\+{0,2}[A-Za-z_][\w./]*", key, re.ASCII):
            arguments.typed[_ALIASES.get(key := key.lstrip("+"), key)] = value
        else:
            raise InputError(
                f'"{word}" is not of the form key=value. Put quotes round a setting with spaces, or see --help.'
            )
    if further and command == "predict":
        arguments.typed["scenarios"] = _as_list(further)
    elif further:
        arguments.typed["data.path"] = _as_list([arguments.typed["data.path"], *further])
    if name := arguments.config_name:
        arguments.own_configs = [str(Path(arguments.config_dir or ".", name + suffix)) for suffix in ("", ".yaml")]
    return arguments


def command_line(words: Sequence[str], settings: dict[str, object]) -> str:
    """The command as it was typed, with these settings in place of any that it had."""
    kept = [word for word in words if word.partition("=")[0].lstrip("+") not in settings]
    return f"{_for_the_shell(['iigatorch', *kept])} {to_type(settings)}"


def to_type(settings: dict[str, object]) -> str:
    return _for_the_shell([f"{key}={_as_value(value)}" for key, value in settings.items()])


def _for_the_shell(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _is_list_of_files(value: str) -> bool:
    return value.startswith("[") and value.endswith("]") and not os.path.isfile(value)


def _as_value(value: object) -> str:
    """As it must be typed to come out the same. A name such as null needs quotes of its own."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return _as_value(value[0]) if len(value) == 1 else _as_list(value)
    if isinstance(value, dict):
        return ",".join(f"{_as_item(name)}:{_as_item(own)}" for name, own in value.items()).join("{}")
    text = str(value)
    return f'"{text}"' if text == "null" or text.startswith(("[", '"', "'")) else text


def _as_item(value: object) -> str:
    """A name or a value within braces."""
    if isinstance(value, list | tuple):
        return _as_list(value)
    text = str(value)
    return text.join("''" if '"' in text else '""') if re.search(r"^$|[,:\[\]{}'\"]", text) else text


def _as_list(items: Sequence[object]) -> str:
    texts = (str(item).replace('"', '""') for item in items)
    return ",".join(f'"{text}"' if re.search("[,\"']", text) else text for text in texts).join("[]")


def as_typed(value: Any) -> Any:
    """A composed config, or an override, with the user's text restored."""
    if isinstance(value, dict):
        return {as_typed(key): as_typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_typed(item) for item in value]
    is_encoded = isinstance(value, str) and value.startswith(_ENCODED)
    return unquote(value.removeprefix(_ENCODED), errors="surrogateescape") if is_encoded else value


def _protected(key: str, value: str) -> str:
    bracketed = value.startswith("[") and value.endswith("]")
    if key in _SHARES_OR_TIMES and re.fullmatch(r"[-+.\de]+", value) and not re.match(r"\d{4}", value):
        return value
    is_list = _is_list_of_files(value) if key == "data.path" else key in _NAME_OR_LIST and bracketed and "," in value
    if key == "constraints" and not bracketed:
        return f"[{_encoded(value)}]"
    if key in _TEXT and not is_list and not (key in ("maximize", "minimize") and bracketed):
        return _encoded(value)
    inner = value[1:-1] if bracketed else value
    # The last match is always the empty one at the end.
    items = (
        own[1:-1].replace(2 * mark, mark).join(2 * mark) if mark else own
        for own, mark in _LIST_ITEM.findall(inner)[:-1]
    )
    return f"[{','.join(map(_encoded, items))}]"


def _protected_mapping(mapping: str, key: str, value: str) -> str:
    """From {status:paid,Shop name:[a,b]}, or from one value of data.where.status."""
    if key != mapping:
        pairs = [(key.removeprefix(f"{mapping}."), value)]
    elif value.startswith("{") and value.endswith("}") and not _PAIR.sub("", value[1:-1]).strip():
        pairs = _PAIR.findall(value[1:-1])
    else:
        raise InputError(f"{mapping} looks like '{mapping}={_MAPPINGS[mapping]}', quotes included.")
    items = (
        f"{_ENCODED}{quote(_unquoted(name.strip()), safe='').replace('~', '%7E')}:"
        + (_protected("", own.strip()) if own.strip().startswith("[") else _encoded(own.strip()))
        for name, own in pairs
    )
    return f"{{{','.join(items)}}}"


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _encoded(text: str) -> str:
    text = _unquoted(text)
    is_safe = re.fullmatch(r"[\w./-]*", text, re.ASCII)
    return f"'{text}'" if is_safe else f"'{_ENCODED}{quote(text, errors='surrogateescape')}'"
