"""Turn a settings dataclass into flags, so that a setting is named and described in one place."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from evenvoice import config
from evenvoice.io.audio import options
from evenvoice.recognizers import settings as recognizers
from evenvoice.server import settings

Command = Callable[..., None]

_FLAG_TYPES: dict[str, Any] = {"warp": str, "model": Path | None}  # Typer refuses these fields' union types.
_OTHER_SPELLINGS = {"upstream_language": ["--language"]}  # The language also applies to a --recognizer.


def flags_from(
    parameter: str,
    cls: type,
    helps: Mapping[str, str],
    *,
    omit: Collection[str] = (),
    variables: Collection[str] = (),
    shared: Collection[str] = (),
    given_only: bool = False,
) -> Callable[[Command], Command]:
    """Replace the command's `parameter` with a flag for each field of `cls` that `helps` describes.

    The `shared` fields are read from flags that the command already has. With `given_only`, the command gets a dict of
    the flags that the user gave, as text that is yet to be checked, and not a `cls`.
    """
    hints = get_type_hints(cls) | _FLAG_TYPES
    if given_only:
        hints = {name: kind if kind == bool | None else str | None for name, kind in hints.items()}
    flags = [
        inspect.Parameter(
            field.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None if given_only else field.default,
            annotation=Annotated[
                hints[field.name],
                typer.Option(
                    _spelling(field.name, hints[field.name]),
                    *_OTHER_SPELLINGS.get(field.name, ()),
                    help=helps[field.name],
                    envvar=f"EVENVOICE_{field.name.upper()}" if field.name in variables else None,
                    show_envvar=False,
                ),
            ],
        )
        for field in fields(cls)
        if field.name in helps and field.name not in (*omit, *shared)
    ]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**given: Any) -> None:
            values = {flag.name: given.pop(flag.name) for flag in flags} | {name: given[name] for name in shared}
            chosen = {name: value for name, value in values.items() if value is not None}
            command(**given, **{parameter: chosen if given_only else cls(**values)})

        kept = [each for each in inspect.signature(command).parameters.values() if each.name != parameter]
        with_flags.__signature__ = inspect.Signature([*kept, *flags])  # type: ignore[attr-defined]
        with_flags.__annotations__ = {each.name: each.annotation for each in (*kept, *flags)}
        return with_flags

    return decorate


def _spelling(name: str, kind: Any) -> str:
    flag = name.replace("_", "-")
    return f"--{flag}/--no-{flag}" if kind in (bool, bool | None) else f"--{flag}"


def output_flag(help: str) -> Any:
    return typer.Option("--output", "-o", help=help)


def config_flags(*omit: str) -> Callable[[Command], Command]:
    return flags_from("config", config.Config, config.HELP, omit={"sample_rate", *omit})


def given_config_flags(*omit: str) -> Callable[[Command], Command]:
    """Pass on only the flags that the user gave, so that a client does not override its service's defaults."""
    return flags_from("settings", config.Config, config.HELP, omit={"sample_rate", *omit}, given_only=True)


input_flags = flags_from("options", options.InputOptions, config.HELP | options.HELP, shared=["layout"])
settings_flags = flags_from("settings", settings.Settings, settings.HELP, variables=settings.HELP)
recognizer_flags = flags_from(
    "settings", recognizers.RecognizerSettings, recognizers.HELP, variables=["upstream_api_key"]
)

Source = Annotated[Path, typer.Argument(metavar="AUDIO", help="An audio file, or - for standard input.")]
Sources = Annotated[
    Path, typer.Argument(help="An audio file, a folder, a Kaldi data directory, a manifest, or - for standard input.")
]
State = Annotated[
    Path | None,
    typer.Option(
        help="Start from the speaker's state in this file, and keep the new one there. For a corpus, a folder."
    ),
]
Prime = Annotated[bool, typer.Option("--prime/--no-prime", help=config.HELP["prime"])]
Jobs = Annotated[
    int | None, typer.Option("--jobs", "-j", min=1, help="How many to run at once.", show_default="the cores")
]
AllowCommands = Annotated[bool, typer.Option("--allow-commands", help="Run the piped shell commands in wav.scp.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
