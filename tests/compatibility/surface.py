"""Reads what the imported release offers to programs, as plain data.

make_archive.py stores it for a release, and test_surface.py compares today's with that.
"""

import argparse
import contextlib
import inspect
import io
import re
from unittest import mock

import majl_plugins
from majl_plugins.cli.main import main


def arguments(function):
    """For each argument, its kind and its default: `required`, a plain value or `an object`."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
    return {name: [item.kind.name, _default(item)] for name, item in parameters.items()}


def _default(parameter):
    if parameter.default is parameter.empty:
        return "required"
    is_plain = isinstance(parameter.default, str | int | float | tuple | None)
    return repr(parameter.default) if is_plain else "an object"


def members(owner):
    """The arguments of each public member that the package itself gives a class."""
    ours = [base for base in getattr(owner, "__mro__", ()) if "majl" in base.__module__]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    found = {name: getattr(owner, name, None) for name in sorted(names) if name[0] != "_"}
    return {
        name: arguments(item) if inspect.isfunction(item) else {} for name, item in found.items()
    }


def public_names():
    """Each name of `__all__`, with its arguments, its members and its full dotted path."""
    items = {name: getattr(majl_plugins, name) for name in majl_plugins.__all__}
    return {
        name: {
            "arguments": arguments(item),
            "members": members(item),
            "path": f"{item.__module__}.{name}",
        }
        for name, item in items.items()
    }


def flags(command):
    """Each flag of a command, with whether it takes a value, and its choices."""
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help,
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.suppress(SystemExit),
    ):
        main([command, "--help"])
    if not print_help.called:
        # Training and studies read their flags as YAML keys, and print a usage of their own.
        listed = re.findall(r"^  (--\w+)", printed.getvalue(), re.MULTILINE)
        return {flag: [None, []] for flag in listed if command == "study"}
    return {
        flag: [action.nargs != 0, list(action.choices or ())]
        for action in print_help.call_args.args[0]._actions
        for flag in action.option_strings
    }
