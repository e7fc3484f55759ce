"""Turn a command line, and a user's YAML file, into Hydra overrides."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold.errors import InputError, check_choice, require
from unfold.support.resources import options_of

GROUPS = ("scenario", "detector", "trainer", "experiment")
PATH_KEYS = (
    "input",
    "output",
    "checkpoint",
    "validation_input",
    "scenario.channel_file",
    "scenario.codebook_file",
    "annotations",
    "picture",
    "simulate",
)
LIST_KEYS = ("detectors", "extra")  # whose entries can be checkpoints
CHECKPOINT = re.compile(
    r"""([\[,]\s*|checkpoint:\s*|^)(?![\s'"])((?:[^\[\]{},:'"]|,(?=[\w.]+=)|:(?=[\\/]))+\.safetensors)"""
)
FRONT_KEYS = ("detector.max_offset", "detector.fractional_delays", "detector.interference")  # any detector takes these
WHOLE_MAPPINGS = ("scenario.link",)


def to_overrides(arguments: list[str], multirun: bool) -> list[str]:
    """The settings of any `config=FILE` come first, and give way to those on the command line."""
    given = [_quote_path(argument, multirun) for argument in arguments if not argument.startswith("config=")]
    keys = {_key(argument) for argument in given}
    files = [
        Path(argument.removeprefix("config=")).expanduser() for argument in arguments if argument.startswith("config=")
    ]
    stored = {_key(override): override for path in files for override in _flatten(read_yaml(path), "")}
    overrides = [override for key, override in stored.items() if key not in keys] + given
    for override in overrides:
        if _key(override) in GROUPS and re.match(r"\w+=(?!null$|glob\()", override):
            for name in override.partition("=")[2].split(","):
                check_choice(_key(override), name, options_of(_key(override)))
    return [f"++{override}" if override.partition("=")[0] in FRONT_KEYS else override for override in overrides]


def read_yaml(path: Path) -> dict[str, Any]:
    require(path.is_file(), f"config {path} does not exist")
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"config {path}, line {line}, is not UTF-8: save the file as UTF-8") from error
    try:
        # Unlike plain YAML 1.1, OmegaConf reads 1e-3 as a float.
        values: Any = OmegaConf.to_container(OmegaConf.create(text))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(f"config {path} is not valid YAML: {' '.join(str(error).split())[:200]}") from error
    require(isinstance(values, dict) and values, f"config {path} must hold keys and values")
    return values


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _quote_path(argument: str, multirun: bool) -> str:
    """Hydra's grammar rejects brackets and non-ASCII letters in a bare value, and reads `2024` as a number."""
    key, _, value = argument.partition("=")
    if _key(argument) in LIST_KEYS:  # a sweep's folders have `=` and `,` in their names
        pieces = re.split(r"""('(?:\\.|[^'])*'|"(?:\\.|[^"])*")""", value)
        pieces[::2] = [CHECKPOINT.sub(lambda found: found[1] + _literal(found[2]), piece) for piece in pieces[::2]]
        return f"{key}={''.join(pieces)}"
    if _key(argument) not in PATH_KEYS or value in ("", "null") or (value[0] in "'\"" and value[-1] == value[0]):
        return argument
    paths = value.split(",") if multirun else [value]
    return f"{key}={','.join(_literal(str(Path(path).expanduser())) for path in paths)}"


def _flatten(values: Mapping[str, Any], prefix: str) -> Iterator[str]:
    own_class = "_target_" in values and not (
        prefix == "detector." and values.get("name") in set(options_of("detector")) - {"custom"}
    )
    if own_class and prefix == "detector.":
        yield "detector=custom"
    for name, value in values.items():
        key = f"{prefix}{name}"
        if name == "name" and prefix[:-1] in GROUPS and not own_class:
            yield f"{prefix[:-1]}={value}"
        elif key in GROUPS and isinstance(value, str):
            yield f"{key}={value}"
        elif prefix == "detector." and isinstance(value, Mapping):  # a part to replace
            yield f"++{key}={_literal(value)}"
        elif isinstance(value, Mapping) and key not in WHOLE_MAPPINGS and not own_class:
            yield from _flatten(value, f"{key}.")
        else:
            yield f"{'++' if own_class else ''}{key}={_literal(value)}"


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_literal, value)) + "]"
    if isinstance(value, str):
        return "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + (r"\'" if found[2] else ""), value) + "'"
    return "null" if value is None else str(value)
