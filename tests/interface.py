"""What users' programs can see of risctl: signatures, flags and JSON keys.

`python -m tests.interface FILE` records them for a release; test_interface.py holds every later one to the record.
"""

import dataclasses
import inspect
import json
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path

import click

import drivers
import risctl
import sim
from risctl.cli import cli
from tests.support import ROOT, run_json

COMMANDS = """
init bench.toml --example virtual
design bench.toml -o settings.json
evaluate bench.toml settings.json
compile bench.toml -o image.json
decode bench.toml image.json -o decoded.json
export bench.toml image.json -o image.hex
push bench.toml image.json
verify bench.toml image.json
read bench.toml -o now.json
apply bench.toml
selftest bench.toml
loss bench.toml
pattern bench.toml image.json -o pattern.png
sweep bench.toml --vary link.power=0dBm -o sweep.csv --jobs 1
steer --board open-source-ris --address mock --from 0 --to 20
codebook bench.toml --azimuth 0,20 -o book.json
measure bench.toml -o now.csv
measure bench.toml --codebook book.json -o scan.csv
play bench.toml book.json --dwell 1ms
find bench.toml
track bench.toml --steps 2
show bench.toml
coverage bench.toml image.json --points 5 -o coverage.png
compile bench.toml -o image.json --time-switching turns.json --link-budget
tune bench.toml
states states.csv --freq 5GHz
maps list
maps show star-fine
maps check star-fine
maps export star-fine -o map.h
"""


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default).partition(" at 0x")[0]]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """The parameters of each public function and method; a field or property has none."""
    found = {}
    for package in (risctl, drivers, sim):
        for name in package.__all__:
            item, path = getattr(package, name), f"{package.__name__}.{name}"
            if not inspect.isclass(item):
                found[path] = _parameters(item)
                continue
            found[path] = _parameters(item.__init__) if inspect.isfunction(item.__init__) else []
            if dataclasses.is_dataclass(item):
                found |= {f"{path}.{field.name}": [] for field in dataclasses.fields(item)}
            for key, member in inspect.getmembers(item):
                if not key.startswith("_") and not hasattr(Exception, key):
                    found[f"{path}.{key}"] = (
                        _parameters(member) if inspect.isroutine(member) and callable(member) else []
                    )
    return found


def shown_in_the_manual(found):
    """The signatures of exported names, and of the members that a page shows. An unshown constructor gets None."""
    manual = "\n".join(page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
    code = " ".join(re.findall(r"```.*?```|`[^`]*`", manual, re.DOTALL))
    shown = {}
    for path, parameters in found.items():
        package, name, *member = path.split(".")
        if member and not re.search(rf"\b{member[0]}\b", code):
            continue
        is_made_for_users = not member and inspect.isclass(getattr(sys.modules[package], name))
        shown[path] = None if is_made_for_users and f"{name}(" not in code else parameters
    return shown


def commands(group=cli, path=()):
    for name, command in group.commands.items():
        yield from commands(command, (*path, name)) if isinstance(command, click.Group) else [((*path, name), command)]


def flags():
    """For each command, its options and arguments: whether each is required, and its choices."""
    return {
        " ".join(path): {
            option: {"required": p.required, "choices": list(getattr(p.type, "choices", ()))}
            for p in command.params
            for option in p.opts
        }
        for path, command in commands()
    }


def _keys(value, prefix=""):
    if isinstance(value, list) and value:
        yield from _keys(value[0], prefix)
    for key, item in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from _keys(item, f"{prefix}{key}/")


def json_keys():
    """The keys that each command prints. It writes files in the working folder."""
    Path("states.csv").write_text("label,magnitude_db,phase_deg\noff,-1,0\non,-2,170\n")
    return {line: sorted(_keys(run_json(*shlex.split(line)))) for line in COMMANDS.strip().splitlines()}


if __name__ == "__main__":
    record = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["RISCTL_STATE_DIR"] = folder
        parts = {"signatures": shown_in_the_manual(signatures()), "flags": flags(), "json_keys": json_keys()}
    entries = {f"{part}: {name}": value for part, values in parts.items() for name, value in values.items()}
    record.write_text("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}\n")
