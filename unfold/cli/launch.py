"""Hand a command to Hydra, and bring Hydra's errors down to one line."""

import gc
import logging
import os
import re
import shlex
import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold.cli.overrides import GROUPS, to_overrides
from unfold.errors import InputError, check_choice, first_line, require
from unfold.support.allocator import retain_freed_memory
from unfold.support.resources import CONF, read_option


def launch(command: str, arguments: list[str]) -> None:
    multirun = bool({"-m", "--multirun"} & set(arguments))
    settings = [argument for argument in arguments if argument not in ("-m", "--multirun")]
    for setting in settings:
        require(not setting.startswith("-"), f"unknown flag {setting}: settings are written as key=value")
    overrides = to_overrides(settings, multirun)
    chosen = {override.partition("=")[0] for override in overrides}
    if (
        command == "train"
        and not chosen & {"scenario", "experiment"}
        and any(o.startswith("detector=ae_") for o in overrides)
    ):
        overrides.insert(0, "scenario=large")

    single: list[tuple[DictConfig, list[str]]] = []

    def task(config: DictConfig) -> float | None:
        """Only a sweep's jobs run inside Hydra, which adds a line to an error to say which job it came from."""
        own = list(HydraConfig.get().overrides.task)
        if multirun:
            return run_command(command, _plain(command, config, own, swept))
        single.append((config, own))
        return None

    if "hydra/sweeper=optuna" in overrides and find_spec("optuna"):
        _route_sweeper_log()
    saved = sys.argv
    sys.argv = [saved[0], *(["--multirun"] if multirun else []), *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, where it would print a trace and exit
    try:
        parsed = OverridesParser.create().parse_overrides(overrides) if multirun else []
        swept = {each.get_key_element() for each in parsed if each.is_sweep_override()} - {"shard"}
        hydra.main(config_path=str(CONF), config_name=command)(task)()
        configs = [_plain(command, config, own, swept) for config, own in single]
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        unknown = re.match(r"Could not override '([^']+)'", str(error))
        if unknown:
            raise InputError(f"unknown key {unknown[1]!r}: `unfold {command} --help` lists the keys") from error
        override = getattr(error, "override", None)
        raise InputError((f"cannot read {override!r}: " if override else "") + first_line(error)) from error
    finally:
        sys.argv = saved
    for config in configs:
        run_command(command, config)


def run_command(command: str, config: dict[str, Any]) -> float | None:
    """Run one composed config, in this process or in a launcher's, and return any score."""
    retain_freed_memory()
    gc.set_threshold(50_000)  # which saves a sixth of the time that importing Lightning takes
    log = logging.getLogger("unfold")
    if not log.handlers:
        log.addHandler(_Notices())
        log.propagate = False
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # so that `_target_` finds a module in the working folder
    return import_module(f"unfold.cli.{command}").run(config)


def _route_sweeper_log() -> None:
    """The sweeper's reports of each trial and of the best one are results, so they go to standard output."""
    import_module("optuna").logging.disable_default_handler()  # which writes to standard error
    log = logging.getLogger("hydra_plugins.hydra_optuna_sweeper")
    log.handlers, log.propagate = [logging.StreamHandler(sys.stdout)], False
    log.setLevel(logging.INFO)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"notice: {record.getMessage()}", file=sys.stderr)


def _plain(command: str, config: DictConfig, overrides: list[str], swept: set[str]) -> dict[str, Any]:
    """The config as plain values, with the command line that gives it. Each job of a sweep gets its own output."""
    missing = sorted(OmegaConf.missing_keys(config))
    require(not missing, f"missing {' and '.join(f'{key}=...' for key in missing)}")
    values: Any = OmegaConf.to_container(config, resolve=True)
    _check_keys(values, read_option("", command), "")
    if "detector" in values and "name" in values["detector"] and values["detector"]["name"] != "custom":
        values["detector"] = _as_asked(values["detector"], overrides)
    if isinstance(values.get("output"), str):
        values["output"] = os.path.expanduser(values["output"])
    if values.get("output") and "output" not in swept:
        varied = [override for override in overrides if override.partition("=")[0] in swept]
        job = re.sub(r"[^\w=.,+-]+", "_", ",".join(varied))
        output = Path(values["output"])
        if job:
            values["output"] = str(output.with_stem(f"{output.stem}-{job}") if output.suffix else output / job)
    return values | {"command": shlex.join(["unfold", command, *overrides])}


def _as_asked(detector: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """Without the defaults that nobody asked for, which must give way to a checkpoint's own options."""
    defaults, named = read_option("detector", detector["name"]), [each.lstrip("+") for each in overrides]

    def asked(values: Mapping[str, Any], known: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        return {
            key: asked(value, known[key], f"{prefix}{key}.") if key == "limits" and value and known.get(key) else value
            for key, value in values.items()
            if key not in known or value != known[key] or any(re.match(rf"{prefix}{key}[=.]", each) for each in named)
        }

    return {"name": detector["name"]} | asked(detector, defaults, "detector.")


def _check_keys(values: Mapping[str, Any], known: Mapping[str, Any], prefix: str) -> None:
    """`+key=value` and users' experiment files can add keys that nothing would read."""
    for key, value in values.items():
        if prefix or key not in GROUPS:
            check_choice("key", f"{prefix}{key}", [f"{prefix}{name}" for name in known])
            if isinstance(known[key], Mapping):
                require(isinstance(value, Mapping), f"{prefix}{key} must be a mapping of keys and values")
                if "_target_" not in value:
                    _check_keys(value, known[key], f"{prefix}{key}.")
        else:
            require(isinstance(value, Mapping), f"{key} must name one of its options, or be a mapping")
