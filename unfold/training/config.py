"""The settings of a training run, and the name that they give it."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import Timer
from torch import nn

from unfold.catalogue import checkpoint_path, config_of, read_detector_config
from unfold.data.recordings import names_a_file
from unfold.errors import check_choice, check_flag, check_int, check_positive, require
from unfold.frames import Frames
from unfold.link.scenario import Scenario
from unfold.link.settings import Held
from unfold.reuse.identity import canonical, digest, fingerprint, provenance_of
from unfold.reuse.provenance import Provenance
from unfold.support.resources import SHIPPED, options_of, read_option, shipped_checkpoint
from unfold.support.targets import class_name, is_target, locate
from unfold.training.data import Draw
from unfold.training.fit import PYTHON_CALL

Config = dict[str, Any]
TrainingSource = Scenario | Frames | str | Path | Draw | Mapping[str, Any] | None
SECTIONS = ("data", "optimizer", "loss", "validation", "trainer", "names")
STAGE_KEYS = (*SECTIONS[:5], "scheduler", "evolution", "freeze", "layerwise", "steps", "step_share", "calibrate")
# The weights do not depend on these.
UNSTORED = ("output", "command", "threads", "start", "given", "loggers", "timers", "unshuffled", "no_held_out")


def compose(detector: Any, source: TrainingSource, steps: int | None, settings: Mapping[str, Any]) -> Config:
    """All of `conf/train.yaml`, as the command would compose it. Its `auto` keys still await `apply_recipe`."""
    config = read_option("", "train") | {"trainer": read_option("trainer", "cpu"), "scenario": None}
    del config["hydra"]
    config = _changed(config | {"command": PYTHON_CALL}, settings)
    for key, own in (("callbacks", "callbacks"), ("logger", "loggers")):  # as a Lightning user would write them
        listed = config[own], config["trainer"].pop(key, None)
        config[own] = [each for part in listed if part and part is not True for each in _listed(part)]
    if isinstance(detector, nn.Module):
        config["detector"] = config_of(detector)
    else:
        require(isinstance(detector, str | Mapping), f"train needs a module or a name, not {type(detector).__name__}")
        config["given"] = given = {"name": detector} if isinstance(detector, str) else {"name": "custom", **detector}
        own_class = "_target_" in given and given["name"] not in set(options_of("detector")) - {"custom"}
        config["detector"] = given if own_class else read_detector_config(given["name"], given.get("profile")) | given
    if names_a_file(source):
        config["input"] = str(source)
    elif isinstance(source, Scenario | str):
        config["scenario"] = source.settings() if isinstance(source, Scenario) else read_option("scenario", source)
    elif callable(source) or is_target(source):
        config["source"] = source
    else:
        require(isinstance(source, Frames | None), f"train needs a scenario or frames, not {type(source).__name__}")
    if config["scenario"] is None:
        large = config["detector"]["name"].startswith("ae_")
        config["scenario"] = read_option("scenario", "large" if large else "small")
    if steps is not None:
        config["trainer"]["max_steps"] = steps
    check_int("seed", config["seed"], 0)
    check_int("threads", 1 if config["threads"] is None else config["threads"])
    check_int("trainer.max_steps", config["trainer"]["max_steps"])
    return config | {"start": config["checkpoint"], "timers": []}


def without_time_limits(config: Config) -> Config:
    """They end a call, and not the run, so another call may have others."""

    def is_timer(each: Any) -> bool:
        return (locate(each["_target_"]) if is_target(each) else type(each)) is Timer

    trainer, callbacks = dict(config["trainer"]), config["callbacks"]
    timers = [each for each in callbacks if is_timer(each)]
    if (limit := trainer.pop("max_time", None)) is not None:
        timers.append({"_target_": class_name(Timer), "duration": limit, "verbose": False})
    return config | {
        "trainer": trainer,
        "callbacks": [each for each in callbacks if not is_timer(each)],
        "timers": timers,
    }


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _changed(config: Config, settings: Mapping[str, Any]) -> Config:
    """A function in place of `loss` or `optimizer` becomes that section's `own`."""
    config = dict(config)
    for key, value in settings.items():
        check_choice("setting", key, config)
        if key in ("loss", "optimizer") and callable(value):
            value = {"own": value}
        elif key in SECTIONS:
            require(isinstance(value, Mapping), f"{key} must be a mapping of keys and values")
            for name in () if key == "trainer" or is_target(value) else value:
                check_choice(f"key of {key}", name, [*config[key], "own"])
        config[key] = config[key] | dict(value) if key in SECTIONS else _plain(value)
    return config


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value


def own_part(config: Config, key: str) -> tuple[Any, Config]:
    """What a user put in place of the loss or the optimiser, or None; and the keys of that section that are ours."""
    ours = {name: config[key][name] for name in read_option("", "train")[key]}
    rest = {name: value for name, value in config[key].items() if name not in ours}
    return rest.get("own") or rest or None, ours


def stages_of(config: Config) -> Iterator[Config]:
    """Each stage's settings. A run without `stages` is one."""
    listed = config["stages"] or [{}]
    valid = isinstance(listed, list | tuple) and all(isinstance(stage, Mapping) for stage in listed)
    require(valid, "stages must be a list of mappings, as in [{steps: 100, layerwise: true}, {steps: 50}]")
    for stage in map(dict, listed):
        for key in stage:
            check_choice("key of a stage", key, STAGE_KEYS)
        check_positive("step_share", share := stage.pop("step_share", 1))
        check_flag("calibrate", calibrate := stage.pop("calibrate", False))
        steps = stage.pop("steps", max(1, round(share * config["trainer"]["max_steps"])))
        own = _changed(config, {"trainer": {"max_steps": steps}}) | {"stages": None, "calibrate": calibrate}
        yield _changed(own, stage)


def stored(config: Config) -> Config:
    """The settings that the weights depend on."""
    settings = {key: value for key, value in config.items() if key not in UNSTORED}
    for section, key in (("trainer", "enable_progress_bar"), ("data", "workers")):
        settings[section] = {name: value for name, value in config[section].items() if name != key}
    if config.get("unshuffled") or not (config["input"] or "frames" in config):
        del settings["data"]["shuffle"]
    return canonical(settings)


def provenance(config: Config, detector: nn.Module, *more: Any) -> Provenance:
    """Of all that takes part in training."""
    trainer = {key: value for key, value in config["trainer"].items() if key != "enable_progress_bar"}
    parts = [trainer, config["data"]["mix"], Scenario.from_settings(config["scenario"])]
    parts += [config[key] for key in ("loss", "optimizer", "scheduler", "callbacks", "stages", "source")]
    return provenance_of(detector, parts, *more)


def input_files(config: Config) -> list[Any]:
    """The frames, the checkpoints that it starts from, the channels and the codebook; None for each that it lacks."""
    name, start, scenario = config["detector"]["name"], config["start"], config["scenario"]
    starts = [checkpoint_path(name, start)]
    if name == "auto" and start in (*SHIPPED, None):
        starts = [shipped_checkpoint(f"{family}_structured", start or "shipped") for family in ("stf", "ae")]
    return [config["input"], *starts, scenario["channel_file"], scenario.get("codebook_file")]


def identify(config: Config, output: str | Path | None) -> tuple[str, Path]:
    files = input_files(config)
    digests = [digest(file) for file in files if isinstance(file, Held) or (file and Path(file).expanduser().is_file())]
    identity = fingerprint([stored(config), digests])
    return identity, Path(output or f"runs/{config['detector']['name']}-{identity}").expanduser()
