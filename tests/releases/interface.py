"""The public interface of the installed package, as plain data that a later release must hold."""

import dataclasses
import inspect
from importlib import import_module

import npe2
import typer

from napari_surelet.cli import app

MODULES = ("", ".io", ".evidence", ".plugin")
SAMPLES = ("Scene", "filaments", "star_field")


def describe():
    """A set of facts. Each one that a program may rely on is a line of text."""
    return {*python_facts(), *command_facts(), *plugin_facts()}


def lost(stored):
    """The stored facts that no longer hold. A call may need fewer arguments than it did."""
    present = describe()
    needs = dict(filter(None, map(needed, present)))

    def eased(fact):
        name, arguments = needed(fact) or (None, None)
        return name in needs and needs[name] <= arguments

    return {fact for fact in stored if fact not in present and not eased(fact)}


def needed(fact):
    name, found, arguments = fact.partition(" needs only ")
    return found and (name, set(arguments.strip("()").split(", ")) - {""})


def python_facts():
    modules = [import_module(f"napari_surelet{name}") for name in MODULES]
    exported = [(module, name) for module in modules for name in module.__all__]
    exported += [(import_module("napari_surelet.samples"), name) for name in SAMPLES]
    for module, name in exported:
        yield from facts_of(f"{module.__name__}.{name}", getattr(module, name))


def facts_of(name, thing):
    yield name
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield from argument_facts(name, thing)
    if not inspect.isclass(thing):
        return
    if issubclass(thing, Exception):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:])
        return
    members = {*dir(thing), *inspect.get_annotations(thing)}
    if dataclasses.is_dataclass(thing):
        members |= {field.name for field in dataclasses.fields(thing)}
    for member in members:
        if not member.startswith("_"):
            yield from facts_of(f"{name}.{member}", getattr(thing, member, None))
    yield from argument_facts(name, thing)


def argument_facts(name, function):
    """How each argument may be passed. A class that needs a private one is not made by programs."""
    arguments = list(inspect.signature(function).parameters.values())
    if any(it.name.startswith("_") and it.default is it.empty for it in arguments):
        return
    for place, it in enumerate(arguments):
        if it.name.startswith("_") or it.kind is it.VAR_POSITIONAL:
            continue
        yield f"{name}(**)" if it.kind is it.VAR_KEYWORD else f"{name}({it.name}=)"
        if it.kind is it.POSITIONAL_OR_KEYWORD:
            yield f"{name}({it.name} at {place})"
    required = [
        it.name
        for it in arguments
        if it.default is it.empty and it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)
    ]
    yield f"{name} needs only ({', '.join(required)})"


def command_facts():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        title = f"surelet {name}".strip()
        yield title
        for flag in command.params:
            takes = "" if getattr(flag, "is_flag", False) else " VALUE"
            takes += "..." * bool(flag.multiple or flag.nargs < 0)
            yield from (f"{title} {each}{takes}" for each in (*flag.opts, *flag.secondary_opts))
        required = sorted(flag.opts[0] for flag in command.params if flag.required)
        yield f"{title} needs only ({', '.join(required)})"


def plugin_facts():
    plugin = npe2.PluginManifest.from_distribution("napari-surelet").contributions
    yield from (f"command {command.id}" for command in plugin.commands)
    yield from (f"widget {it.display_name}: {it.command}" for it in plugin.widgets)
    yield from (f"sample {it.key}: {it.command}" for it in plugin.sample_data)
    yield from (f"reads {end}" for it in plugin.readers for end in it.filename_patterns)
    yield from (f"writes {end}" for it in plugin.writers for end in it.filename_extensions)
