"""Hydra's composed config to a job's settings, and back to YAML."""

import contextlib
import dataclasses
import importlib
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from iigatorch.cli.arguments import GROUPS, Arguments, as_typed
from iigatorch.cli.groups import CONF, choices
from iigatorch.commands.choices import REGISTRIES
from iigatorch.commands.job import Job
from iigatorch.core.errors import InputError, suggestion
from iigatorch.core.settings import Settings, annotations_of, build, named
from iigatorch.finetune.base import FineTuner
from iigatorch.persistence.migrations.format_1 import REGISTRY_NAMES
from iigatorch.search import Algorithm
from iigatorch.search.base import LENT_SETTINGS

_GROUPS_OF = {"forecast": ("data", "optimizer"), "predict": ("data",), "optimize": ()}


@contextlib.contextmanager
def hydra_session(arguments: Arguments) -> Iterator[Any]:
    folder = CONF
    if arguments.config_dir and not Path(arguments.config_dir).is_dir():
        raise InputError(f"--config-dir names {arguments.config_dir}, which is not a folder.")
    if arguments.config_name:
        # A config of the user's own is the primary one, and finds our groups on its search path.
        folder, arguments.config_dir = Path(arguments.config_dir or ".").resolve(), str(CONF)
    with as_input_errors(), initialize_config_dir(str(folder), version_base="1.3"):
        hydra = GlobalHydra.instance().hydra
        _check_choices(arguments, folder)
        yield hydra


@contextlib.contextmanager
def as_input_errors() -> Iterator[None]:
    """Turns each of Hydra's complaints into one line."""
    try:
        yield
    except OverrideParseException as error:
        raise InputError(f'"{error.override.lstrip("+")}" cannot be read. A list looks like key=[1,2].') from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        message = str(error) or str(error.__cause__)
        if ambiguous := re.search(r"Ambiguous value for argument '\+*(.*)'", message):
            raise InputError(
                f"{ambiguous[1]} has several values. Add -m to sweep over them, or write a list as [a,b]."
            ) from None
        raise InputError(" ".join(message.split("\n\n")[0].split())) from None


def make_job(config: DictConfig, arguments: Arguments) -> Job:
    command = arguments.command
    values = as_typed(OmegaConf.to_container(config, resolve=True))
    kind = getattr(importlib.import_module(f"iigatorch.commands.{command}.job"), f"{command.title()}Job")
    values |= {group: defaults | values[group] for group, defaults in kind.group_defaults.items()}
    if "methods" in annotations_of(kind):
        methods = values.get("methods") or []
        values["methods"] = [_method(method, values, arguments) for method in methods]
    elif "methods" not in arguments.typed:
        # An experiment also says what its paper compared.
        values.pop("methods", None)
    return _settings(kind, values, "")


def to_yaml(settings: dict[str, Any]) -> str:
    """With `${` escaped, so that the user's text stays text when Hydra reads the file."""

    def escaped(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: escaped(item) for key, item in value.items()}
        if isinstance(value, list):
            return [escaped(item) for item in value]
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value

    return OmegaConf.to_yaml(OmegaConf.create(escaped(settings)))


def _check_choices(arguments: Arguments, folder: Path) -> None:
    for group in arguments.typed.keys() & GROUPS:
        if group not in _GROUPS_OF.get(arguments.command, GROUPS):
            raise InputError(f"{group} is not a setting of iigatorch {arguments.command}.")
        for choice in arguments.typed[group].split(","):
            _require_choice(group, choice, [folder, Path(arguments.config_dir or CONF)])


def _require_choice(group: str, choice: str, folders: list[Path]) -> None:
    known = choices(group, folders)
    if choice not in known and "(" not in choice and ")" not in choice:
        raise InputError(f'{group} cannot be "{choice}". {suggestion(choice, known)}')


def _settings(annotation: Any, values: Any, prefix: str) -> Any:
    """A mapping becomes the class of its `name`, `_target_` or annotation; `true` gives the defaults."""
    options = typing.get_args(annotation) or (annotation,)
    kind = next((option for option in options if isinstance(option, type) and issubclass(option, Settings)), None)
    if kind is None:
        return values
    if typing.get_origin(annotation) is tuple and isinstance(values, list):
        return [_settings(kind, item, prefix) for item in values]
    if isinstance(values, bool):
        values = {} if values else None
    if not isinstance(values, dict):
        return values
    choosing = ("name", "_target_") if kind in REGISTRIES else ("_target_",)
    kind = _chosen_class(values, kind, prefix)
    fields = annotations_of(typing.cast(Any, kind))
    built = {
        key: _settings(fields.get(key), value, f"{prefix}{key}.")
        for key, value in values.items()
        if key in fields or key not in choosing
    }
    needed = [f.name for f in dataclasses.fields(kind) if f.default is f.default_factory is dataclasses.MISSING]
    if absent := [name for name in needed if name not in built]:
        raise InputError(f"The config lacks {prefix}{absent[0]}.")
    return build(kind, built, prefix)


def _chosen_class(values: dict[str, Any], base: type[Settings], prefix: str) -> type[Settings]:
    """A `_target_` goes before a name, so that a config can extend one of ours with a class of its own."""
    target, registry = values.get("_target_"), REGISTRIES.get(base)
    name = values.get("name") if target is None else REGISTRY_NAMES.get(str(target))
    if registry is not None and name is not None:
        return type(named(f"{prefix}name", name, registry, base))
    return base if target is None else _target_class(target, base, prefix)


def _target_class(name: Any, base: type[Settings], prefix: str) -> type[Settings]:
    module, _, attribute = str(name).rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{prefix}_target_ names {name}, which cannot be imported: {error}. Is it on PYTHONPATH?"
        ) from None
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{prefix}_target_ names {name}, which is not a kind of {base.__name__}.")
    return kind


def _method(method: Any, values: dict[str, Any], arguments: Arguments) -> dict[str, Any]:
    """A method of a comparison in full, from "ga", "ga+gd", or a mapping with some of its parts."""
    if isinstance(method, str):
        optimizer, plus, finetune = method.partition("+")
        method = {"name": method, "optimizer": optimizer} | ({"finetune": finetune} if plus else {})
    if not isinstance(method, dict):
        raise InputError(f"methods must list names such as iiga or ga+gd, not {method!r}.")
    full: dict[str, Any] = {part: values.get(part) for part in ("optimizer", "finetune", "pruning")} | method
    for group, base in (("optimizer", Algorithm), ("finetune", FineTuner)):
        part = {"name": full[group]} if isinstance(full[group], str) else dict(full[group])
        if "_target_" not in part and (name := part.pop("name", None)):
            _require_choice(group, name, [CONF, Path(arguments.config_dir or CONF)])
            folder = next(
                path for path in (Path(arguments.config_dir or CONF), CONF) if (path / group / f"{name}.yaml").exists()
            )
            chosen = as_typed(OmegaConf.to_container(OmegaConf.load(folder / group / f"{name}.yaml")))
            # The configured choice keeps its settings, and lends some of them to the other searches.
            configured = values[group]
            same = _chosen_class(configured, base, f"{group}.") is _chosen_class(chosen, base, f"{group}.")
            part = chosen | {key: value for key, value in configured.items() if same or key in LENT_SETTINGS} | part
        full[group] = part
    return full
