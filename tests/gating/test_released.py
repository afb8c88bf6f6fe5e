"""What was released keeps working: public names, parameters and flags, with their defaults."""

import dataclasses
import importlib
import inspect
import operator
import tomllib
from pathlib import Path
from typing import Annotated

import pytest
import typer.main

import cytobayes as cb
from cytobayes.gating.cli.app import app
from cytobayes.gating.cli.flags import with_flags
from cytobayes.gating.options.option import Option, options_of, verb_with
from cytobayes.gating.options.table import MODEL, DecodeOptions, GateOptions, PredictOptions

# The lengths of chains still take every number that they did. Left out, they are now chosen by the run.
TEXT = (Path(__file__).parent / "released.toml").read_text("utf-8")
RELEASED = tomllib.loads(TEXT.replace("warmup=200", "warmup=None").replace("draws=250", "draws=None"))


def flags_of(command):
    return {
        f"{'/'.join([*flag.opts, *flag.secondary_opts])}={None if flag.required else flag.default}"
        for flag in command.params
    }


@pytest.mark.parametrize("package", RELEASED["names"])
def test_every_released_name_is_still_public(package):
    module = importlib.import_module(package)
    for name in RELEASED["names"][package].split():
        assert name in module.__all__
        assert hasattr(module, name)


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_released_parameter_keeps_its_name_kind_and_default(name):
    parameters = inspect.signature(operator.attrgetter(name)(cb)).parameters.values()
    written = {str(parameter.replace(annotation=parameter.empty)): parameter.kind for parameter in parameters}
    positional, _, by_keyword = (part.split() for part in RELEASED["signatures"][name].partition("*"))
    in_order = [text for text, kind in written.items() if kind == inspect.Parameter.POSITIONAL_OR_KEYWORD]
    assert in_order[: len(positional)] == positional
    assert set(by_keyword) <= {text for text, kind in written.items() if kind == inspect.Parameter.KEYWORD_ONLY}


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_released_flag_keeps_its_default(command):
    assert set(RELEASED["flags"][command].split()) <= flags_of(typer.main.get_command(app).commands[command])


@pytest.mark.parametrize(
    ("name", "group"), [("gate", GateOptions), ("decode", DecodeOptions), ("Result.predict", PredictOptions)]
)
def test_the_docstring_explains_every_option(name, group):
    text = " ".join(inspect.getdoc(operator.attrgetter(name)(cb)).split())
    assert all(f"{option.name}: {option.help}" in text for option in options_of(group).values())


@pytest.mark.parametrize("call", [cb.gate, cb.decode, cb.GatingMixture, cb.Result(None, None).predict])
def test_an_unknown_keyword_is_a_type_error(call):
    with pytest.raises(TypeError, match="chians"):
        call(chians=2)


def test_one_entry_makes_a_parameter_its_help_and_a_flag():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Longer(GateOptions):
        be_tidy: Annotated[bool, Option(MODEL, "Leave no mess.")] = True

    @verb_with(Longer)
    def verb(data=None, **options):
        """A verb.

        Args:
            **options
        """

    commands = typer.Typer()
    commands.command("verb")(with_flags(Longer)(lambda **options: None))
    assert inspect.signature(verb).parameters["be_tidy"].default is True
    assert "be_tidy: Leave no mess." in verb.__doc__
    assert "--be-tidy/--no-be-tidy=True" in flags_of(typer.main.get_command(commands))
