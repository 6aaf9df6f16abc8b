"""A program written against a release keeps working. Its examples are run in test_docs.py."""

import importlib
import json
import re

import pytest
import surface
from support import RELEASES, ROOT

every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def kept(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def breaks(old, new):
    """How a call that suited the old parameters could fail."""
    now = {name: (place, kind) for place, (name, kind, _) in enumerate(new)}
    found = [f"{name} is gone" for name, _, _ in old if name not in now]
    for place, (name, kind, _) in enumerate(old):
        if kind.startswith("POSITIONAL") and now.get(name, (place, kind)) != (place, kind):
            found.append(f"{name} has moved")
    was_required = {name for name, _, is_required in old if is_required}
    return found + [f"{name} is required" for name, _, is_required in new if is_required and name not in was_required]


def test_each_kind_of_break_is_seen():
    def found(changed):
        return breaks(surface.parameters(lambda a, b=1, *, c=2: 0), surface.parameters(changed))

    assert found(lambda a, b=3, c=2, *, d=0: 0) == []
    assert found(lambda a, b=1: 0) == ["c is gone"]
    assert found(lambda a, d=0, b=1, *, c=2: 0) == found(lambda a, *, b=1, c=2: 0) == ["b has moved"]
    assert found(lambda a, b=1, *, c: 0) == ["c is required"]


@every_release
def test_every_name_takes_the_arguments_that_it_took(release):
    found = {}
    for name, old in kept(release, "signatures").items():
        module, path = name.split(":")
        exported, _, attribute = path.partition(".")
        value = getattr(importlib.import_module(module), exported)
        value = surface.attributes(value)[attribute] if attribute else value
        found[name] = breaks(old, surface.parameters(value)) if old else []
    assert {name: own for name, own in found.items() if own} == {}


@every_release
def test_every_key_is_still_a_setting(release):
    """Another test holds the manual's lists to the settings."""
    manual = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    keys = re.findall(r"^[-|] `([\w.]+)[=`]", manual, re.MULTILINE)
    assert set((release / "keys.txt").read_text().split()) - set(keys) == set()


@every_release
def test_every_command_writes_the_files_and_columns_that_it_wrote(release):
    found = surface.outputs()
    for command, files in kept(release, "outputs").items():
        assert files.keys() <= found[command].keys(), command
        for name, columns in files.items():
            assert set(columns) <= set(found[command][name]), (command, name)
