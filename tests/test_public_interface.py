"""Programs rely on every line of public_interface.txt. Add lines for new names and options; never change one."""

import inspect
from pathlib import Path

import typer

import jaxtex
from jaxtex.cli.app import app
from jaxtex.data.status import Status

PINNED = Path(__file__).with_name("public_interface.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"


def public_objects(owner=jaxtex, prefix="jaxtex"):
    names = owner.__all__ if inspect.ismodule(owner) else [name for name in vars(owner) if name[0] != "_"]
    for name in names:
        value = getattr(owner, name)
        yield f"{prefix}.{name}", value
        if inspect.ismodule(value) or inspect.isclass(value):
            yield from public_objects(value, f"{prefix}.{name}")


def python_lines():
    """A line for each name and each argument, so that a new option changes no old line."""
    for name, value in public_objects():
        yield name
        if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
            for position, argument in enumerate(inspect.signature(value).parameters.values()):
                place = "" if argument.kind in (argument.KEYWORD_ONLY, argument.VAR_KEYWORD) else f"{position}: "
                yield f"{name}({place}{argument.replace(annotation=argument.empty)})"
    yield from (f"status {flag.name.lower()} = {flag.value}" for flag in Status)


def command_lines(command, path="jaxtex"):
    yield path
    for option in command.params:
        yield f"{path} {' '.join(option.opts + option.secondary_opts)} = {option.default}"
    for name, child in getattr(command, "commands", {}).items():
        yield from command_lines(child, f"{path} {name}")


def interface():
    return [*python_lines(), *command_lines(typer.main.get_command(app))]


def test_the_public_interface_is_the_pinned_one():
    pinned, present = set(PINNED.read_text(encoding="utf-8").splitlines()), set(interface())
    assert not pinned - present, "released programs need these"
    assert not present - pinned, "pin these, or keep them private"


def test_the_reference_names_everything_and_everything_has_a_docstring():
    reference = REFERENCE.read_text(encoding="utf-8")
    for name, value in public_objects():
        if callable(value):
            assert inspect.getdoc(value), name
            assert name.rsplit(".")[-1] in reference, name
