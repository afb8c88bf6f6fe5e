"""What an option is, and how functions get their signatures and their help from the table of options."""

import dataclasses
import inspect
import textwrap
import typing
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R", covariant=True)
F = TypeVar("F", bound=Callable[..., Any])

NAMES = "names"  # as `Option.typed_as`: a list, which a command line gives as A,B


class Departure(NamedTuple):
    """The values of an option that departs from the papers. Its default is None, which stands for one of the first two.

    Attributes:
        usual: Its value if it is not given.
        plain: The same under `plain`: what the papers do.
        formerly: What a run did that was saved before there was such an option.
    """

    usual: Any
    plain: Any
    formerly: Any

    def unless_given(self, plain: bool) -> Any:
        """Its value in a run that does not give it, with or without `plain`."""
        return self.plain if plain else self.usual


@dataclasses.dataclass(frozen=True)
class Option:
    """All that is known of an option. In the table it is written `name: Annotated[type, Option(...)] = default`.

    Attributes:
        subject: The heading under which `--help` lists it.
        help: What it does, for `--help` and for the docstrings alike.
        choices: The words that it takes.
        within: The least and the greatest number that it takes, beside any `choices`.
        departure: Its values by default and under `plain`, if it is a departure from the papers.
        needs: What a model must use for the option to have an effect; see `Model.uses`. None is any model.
        typed_as: What the command line makes of its text, if not its own type: `str`, `Path`, `NAMES` or `list[str]`.
        metavar: What `--help` shows for the value, after any `choices`.
        flag: Its spelling on the command line, if that does not follow from its name.
        python_only: Whether the command line lacks it.
        in_estimator: Whether it is a parameter of `GatingMixture`.
        name: Filled in by `options_of`, like `annotation` and `default`.
    """

    subject: str
    help: str
    _: dataclasses.KW_ONLY
    choices: tuple[str, ...] = ()
    within: tuple[float, float] | None = None
    departure: Departure | None = None
    needs: str | None = None
    typed_as: Any = None
    metavar: str | None = None
    flag: str | None = None
    python_only: bool = False
    in_estimator: bool = False
    name: str = ""
    annotation: Any = Any
    default: Any = inspect.Parameter.empty

    @property
    def scalar_type(self) -> Any:
        """The first type of the annotation: `int` for `int | None`."""
        return next(iter(typing.get_args(self.annotation)), self.annotation)

    @property
    def is_switch(self) -> bool:
        """Whether it is either on or off."""
        return self.scalar_type is bool

    def parameter(self) -> inspect.Parameter:
        """The option as a keyword-only parameter."""
        kind = inspect.Parameter.KEYWORD_ONLY
        return inspect.Parameter(self.name, kind, default=self.default, annotation=self.annotation)


def flag(name: str) -> str:
    """The command line's spelling of an option's name."""
    return "--" + name.replace("_", "-")


def _in_words(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return str(value)


def options_of(group: Any) -> dict[str, Option]:
    """The options of one of the table's dataclasses, by name, with those that it inherits."""
    found = {}
    for field in dataclasses.fields(group):
        if typing.get_origin(field.type) is typing.Annotated:
            annotation, option = typing.get_args(field.type)
            default = inspect.Parameter.empty if field.default is dataclasses.MISSING else field.default
            if option.departure:
                usual, plain = (_in_words(value) for value in option.departure[:2])
                option = dataclasses.replace(option, help=f"{option.help} By default {usual}; with plain, {plain}.")
            found[field.name] = dataclasses.replace(option, name=field.name, annotation=annotation, default=default)
    return found


def values_of(options: Any, group: Any) -> dict[str, Any]:
    """The values, by name, that an instance of one of the table's dataclasses has for a `group` that it inherits."""
    return {name: getattr(options, name) for name in options_of(group)}


def add_parameters(function: Any, parameters: Iterable[inspect.Parameter]) -> None:
    """Make `inspect.signature` show these parameters in the place of the function's `**options`."""
    signature = inspect.signature(function)
    named = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
    function.__signature__ = signature.replace(parameters=[*named, *parameters])


def _docstring_entry(option: Option) -> str:
    choices = f" Choices: {', '.join(map(repr, option.choices))}." if option.choices else ""
    return textwrap.fill(
        f"{option.name}: {option.help}{choices}", 112, initial_indent=" " * 4, subsequent_indent=" " * 8
    )


def lists_options(options: dict[str, Option]) -> Callable[[F], F]:
    """A decorator that spells out a function's `**options`, in its signature and for that line of its docstring."""

    def decorate(function: F) -> F:
        add_parameters(function, [option.parameter() for option in options.values()])
        entries = "\n".join(map(_docstring_entry, options.values()))
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("    **options", entries)
        return function

    return decorate


class Verb(Protocol[P, R]):
    """A function of some events and of options, as a type checker sees it."""

    def __call__(self, data: Any = None, *args: P.args, **kwargs: P.kwargs) -> R: ...


def verb_with(group: Callable[P, Any]) -> Callable[[Callable[..., R]], Verb[P, R]]:
    """`lists_options` for a function of `(data, **options)`, whose options type checkers then know too."""
    return cast(Any, lists_options(options_of(group)))
