"""Describe the public interface as plain data. `python interface.py > 0.1.0.json` records a release."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re

import click

import fpjax
from fpjax.cli import main
from fpjax.experiments import registered

SET_INTERNALS = {"bind", "parameters", "settings", "spend_all"}
"""How the solver talks to a set; the docs offer only `project`."""


def signature(function):
    """Each parameter as "name KIND" or "name KIND=default"."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # An exception class.
        return []
    return [
        f"{each.name} {each.kind.name}" + ("" if each.default is each.empty else f"={_written(each.default)}")
        for each in parameters
    ]


def _written(default):
    return repr(default) if isinstance(default, str | int | float | tuple | None) else "..."


def members(kind):
    """The public fields, properties and methods of a class, but for those of built-in base classes."""
    names = {name for base in kind.__mro__ if base.__module__.startswith("fpjax") for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    names -= SET_INTERNALS if hasattr(kind, "project") else set()
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: signature(each) if inspect.isfunction(each) else [] for name, each in found.items()}


def names(module):
    """{dotted name: signature} for the `__all__` of a module."""
    found = {}
    for name in importlib.import_module(module).__all__:
        value = getattr(importlib.import_module(module), name)
        found[name] = signature(value) if inspect.isfunction(value) or inspect.isclass(value) else []
        if inspect.isclass(value):
            found |= {f"{name}.{member}": each for member, each in members(value).items()}
    return found


def flags(command=main, line="fpjax"):
    """{command line: {flag: the words that it may take, if it is a choice}}."""
    found = {
        line: {
            spelling: list(getattr(parameter.type, "choices", ()))
            for parameter in command.params
            for spelling in parameter.opts + parameter.secondary_opts
        }
    }
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= flags(command.get_command(context, name), f"{line} {name}")
    return found


def settings():
    return {name: experiment.settings() for name, experiment in registered().items()}


if __name__ == "__main__":
    modules = ["fpjax", *(each.name for each in pkgutil.walk_packages(fpjax.__path__, "fpjax."))]
    public = [name for name in modules if hasattr(importlib.import_module(name), "__all__")]
    tables = {"names": {name: names(name) for name in public}, "flags": flags(), "settings": settings()}
    # Each list goes on one line.
    text = json.dumps(tables, indent=1)
    print(re.sub(r"\[\n[^{}]*?\n {3}\]", lambda found: json.dumps(json.loads(found[0])), text))
