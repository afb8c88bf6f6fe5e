"""The table's options as flags of a command, listed by subject in `--help`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand

from ..options.option import NAMES, Option, add_parameters, flag, options_of
from ..options.table import SUBJECTS

F = TypeVar("F", bound=Callable[..., Any])
_MOST_NEEDED = "Options that most runs need"


def split_names(text: str | None) -> list[str] | None:
    """The names in `A,B`."""
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _annotation(option: Option) -> Any:
    """The option as Typer reads it. Only a switch that can be on by default gets a `--no-` form."""
    kind, spelling = option.typed_as or option.scalar_type, option.flag or flag(option.name)
    placeholder = option.metavar or {Path: "FILE", NAMES: "A,B"}.get(kind)
    details = typer.Option(
        f"{spelling}/--no-{spelling[2:]}" if option.is_switch and option.default is not False else spelling,
        help=option.help,
        metavar="|".join(filter(None, [*option.choices, placeholder])) or None,
        callback=split_names if kind == NAMES else None,
        rich_help_panel=option.subject,
    )
    return Annotated[str if kind == NAMES else kind, details]


def with_flags(*groups: Any) -> Callable[[F], F]:
    """A decorator that gives a command a flag for each option of these dataclasses. They arrive in its `**options`."""

    def decorate(command: F) -> F:
        options = [option for group in groups for option in options_of(group).values() if not option.python_only]
        add_parameters(command, [option.parameter().replace(annotation=_annotation(option)) for option in options])
        return command

    return decorate


class BySubject(TyperCommand):
    """A command whose plain-text help lists the flags of `most_needed` first, and the rest under their subjects."""

    most_needed: tuple[str, ...] = ()

    def format_options(self, ctx: Any, formatter: Any) -> None:
        titles = ("Arguments", _MOST_NEEDED, *SUBJECTS, "Other options" if self.most_needed else "Options")
        sections: dict[str, list[Any]] = {title: [] for title in titles}
        rank = {name: at for at, name in enumerate(self.most_needed)}
        for parameter in sorted(self.get_params(ctx), key=lambda parameter: rank.get(parameter.name or "", len(rank))):
            title = getattr(parameter, "rich_help_panel", None) or titles[-1]
            if parameter.param_type_name == "argument" or parameter.name in rank:
                title = _MOST_NEEDED if parameter.name in rank else "Arguments"
            if row := parameter.get_help_record(ctx):
                sections[title].append(row)
        # A command without a short list has its own flags, such as --out, before those of the table.
        for title in titles if rank else ("Arguments", "Options", *SUBJECTS):
            if sections[title]:
                with formatter.section(title):
                    formatter.write_dl(sections[title])


class GateCommand(BySubject):
    """`gate`, whose many flags would hide the few that a first run needs."""

    most_needed = ("out", "sheet", "panel", "channels", "exclude", "clean", "types", "write_fcs")
