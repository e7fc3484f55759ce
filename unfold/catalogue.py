"""Scenarios and detectors by name, and detectors' checkpoints."""

import copy
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from torch import Tensor, nn

from unfold import layers
from unfold.compat.defaults import lacks_weight, migrated
from unfold.compat.limits import notice_retired
from unfold.detectors import binding
from unfold.detectors.amp.settings import Setting
from unfold.detectors.auto import MEMBERS, Auto
from unfold.detectors.base import MODES, Detector
from unfold.detectors.readable import values_in_effect
from unfold.errors import InputError, check_choice, check_flag, require
from unfold.frames import Frames
from unfold.frontend.attached import OPTIONS, AsDetector, changed_options, option_keys, unwrapped, with_front_end
from unfold.frontend.calibration import ReceiverCalibration
from unfold.io.checkpoint import read_checkpoint, write_checkpoint
from unfold.io.writers import check_format, write_arrays
from unfold.link.scenario import Scenario, merge_settings
from unfold.support.resources import CHECKPOINTS, SHIPPED, options_of, read_option, shipped_checkpoint
from unfold.support.targets import (
    HYDRA_KEYS,
    class_name,
    get_signature,
    instantiate,
    is_target,
    iterate_targets,
    locate,
)

UNTRAINED = "untrained"
PROFILES = ("paper", "released")
UNFOLDING_KEYS = ("name", "layers", "change_tolerance", "residual_tolerance")  # which no profile changes
PARTS = {"step": "layer.step", "denoiser": "layer.denoiser", "update": "layer.update", "rule": "layer.denoiser.rule"}
LIVE = (nn.Module, Tensor, np.ndarray, Frames)  # options that no checkpoint can store
CONFIG = "_unfold_config"  # the attribute in which a detector keeps what it was built from

if TYPE_CHECKING:

    class Loaded(Detector):
        """Which class a name gives is known only at run time, so its own attributes, such as `layer`, are left open."""

        def __getattr__(self, name: str) -> Any: ...


def load_scenario(name: str, **settings: Any) -> Scenario:
    """A scenario of `conf/scenario/`, with some settings changed. `channel` and `codebook` can be arrays."""
    return Scenario.from_settings(merge_settings(read_option("scenario", name), settings))


@overload
def load_detector(name: str, mode: str = "fast", checkpoint: str | Path | None = None, **options: Any) -> "Loaded": ...
@overload
def load_detector[Module: nn.Module](
    name: Module, *, checkpoint: str | Path | None = None, **options: Any
) -> Module: ...
def load_detector(name: Any, mode: str = "fast", checkpoint: str | Path | None = None, **options: Any) -> Any:
    """A detector ready to run, with gradients off; `.requires_grad_()` turns them on.

    Args:
        name: a detector of `conf/detector/`; any label, if `_target_` is among the options; or a module that you
            have built, a copy of which gets the checkpoint's weights.
        mode: `exact` (complex128) or `fast` (float32).
        checkpoint: a file, or "untrained" for the initial values. A learned detector's default is its shipped one.
        options: changes to the detector's config. A value for a learned setting replaces the learned one, and a
            list gives one for each layer. `step`, `denoiser`, `update` and `rule` replace that part, with a
            module or with a mapping that has a `_target_`. Every detector also takes `max_offset`,
            `fractional_delays` and `interference`. One that belongs to one Φ takes it as `codebook`, a matrix or
            `Frames` on it, and then has all its weights.
    """
    if not isinstance(name, nn.Module):
        notice_retired(options.get("limits"))
        return binding.at_rest(configure_detector({"name": name, **options}, mode, checkpoint))
    known = [*OPTIONS, "codebook"]
    valid = (checkpoint or options) and options.keys() <= set(known)
    require(valid, f"load_detector(module) takes a checkpoint, {', '.join(known)}, and nothing else")
    codebook = options.pop("codebook", None)
    detector = with_front_end(copy.deepcopy(name), options)
    if checkpoint:
        path = Path(checkpoint).expanduser()
        weights, record = read_checkpoint(path, "detector")
        stored = {key: value for key, value in record.get("detector", {}).items() if key in option_keys(type(name))}
        detector = _load_weights(with_front_end(detector, stored | options), path, weights, record, "this module")
    if codebook is not None:
        binding.give_codebook(unwrapped(detector), codebook)
    return binding.at_rest(detector)


def save_detector(detector: nn.Module, path: str | Path) -> None:
    """Write a detector's weights and config as a .safetensors checkpoint. Code is never stored.

    A .mat or .npz file instead gets the values in effect, such as each layer's `damping`, for MATLAB and for plots.
    """
    require(isinstance(detector, nn.Module), f"save_detector needs an nn.Module, not {type(detector).__name__}")
    path = Path(path).expanduser()
    check_format(path, (".safetensors", ".mat", ".npz"))
    if path.suffix.lower() == ".safetensors":
        write_checkpoint(path, "detector", detector.state_dict(), detector_record(detector))
    else:
        write_arrays(path, 0, [{}], values_in_effect(unwrapped(detector)))


def config_of(detector: nn.Module) -> dict[str, Any]:
    """The config that a detector was built from, with any plain attribute that has been changed since."""
    if isinstance(detector, AsDetector):
        return config_of(detector.inner) | changed_options(detector)
    config = getattr(detector, CONFIG, {"name": "custom", "_target_": class_name(type(detector))})
    if isinstance(detector, Auto):
        members = {name: config_of(getattr(detector, name)) for name in MEMBERS}
        return config | {key: members[MEMBERS[1]].get(key) for key in ("array", "array_rows")} | members
    live = {key: vars(detector).get(key) for key in ("threshold", "rounds", "top", "sweeps") if key in config}
    live = {key: value for key, value in live.items() if isinstance(value, int | float)}
    return config | live | (detector._options() | changed_options(detector) if isinstance(detector, Detector) else {})


def detector_record(detector: nn.Module) -> dict[str, Any]:
    """What a checkpoint says of its detector."""
    return {"detector": config_of(detector), "parts": _part_classes(detector)}


def read_detector_config(name: str, profile: str | None = None) -> dict[str, Any]:
    """A config of `conf/detector/`. For an unfolded JABID detector, `profile` names the original that it starts as."""
    config = read_option("detector", name)
    if profile is None or "profile" not in config:
        return config
    check_choice("profile", profile, PROFILES)
    original = read_option("detector", name.replace("unfolded", profile))
    return config | {key: value for key, value in original.items() if key not in UNFOLDING_KEYS} | {"profile": profile}


def checkpoint_path(name: str, checkpoint: str | Path | None) -> Path | None:
    if not checkpoint or checkpoint in SHIPPED:
        path = shipped_checkpoint(name, str(checkpoint or "shipped"))
        require(path or not checkpoint or name == "auto", f"checkpoint={checkpoint}: {name} has no shipped checkpoint")
        return path
    return None if checkpoint == UNTRAINED else Path(checkpoint).expanduser()


def configure_detector(
    settings: Mapping[str, Any],
    mode: str,
    checkpoint: str | Path | None,
    seed: int = 0,
    upgrade: bool = False,
    deepen: bool = False,
) -> nn.Module:
    """The config is the named one, then the checkpoint's unless `upgrade`, then `settings`.

    The detector's class comes from the caller or `conf/`, never from a checkpoint. With `deepen` the checkpoint may
    have fewer layers.
    """
    name = settings["name"]
    check_choice("mode", mode, MODES)
    check_flag("upgrade", upgrade)
    own_class = "_target_" in settings and (name == "custom" or name not in options_of("detector"))
    defaults = {"name": name, "_target_": settings["_target_"]} if own_class else read_option("detector", name)
    changes = {
        key: value for key, value in settings.items() if key not in ("name", "_target_") or defaults[key] != value
    }
    make = locate(defaults["_target_"])
    codebook = changes.get("codebook") if binding.belongs_to_one(make) or not own_class else None
    if codebook is not None and "codebook" not in get_signature(make).parameters:
        del changes["codebook"]
    require(codebook is None or binding.belongs_to_one(make), f"{name} serves any Φ, so it takes no codebook")
    for key, value in () if own_class else changes.items():
        check_choice(f"option of {name}", key, [*(defaults | PARTS | OPTIONS)])
        if isinstance(defaults.get(key), bool) and key != "tied":
            check_flag(key, value)
    if defaults["_target_"] == class_name(Auto):
        return _configure_auto(defaults, changes, mode, checkpoint, seed, upgrade)

    path, stored = checkpoint_path(name, checkpoint), {}
    if path is not None:
        weights, record = read_checkpoint(path, "detector")
        stored = record.get("detector", {})
        targets = [str(each.get("_target_")).rpartition(".")[2] for each in (stored, defaults)]
        same = targets[0] == targets[1] if own_class else stored.get("name") == name
        require(same, f"checkpoint {path} is for the detector {stored.get('name')}, not {name}")
        stored = {} if upgrade else migrated(stored, defaults)
        check_stored_options(path, stored, changes)
    if not own_class and "profile" in defaults:
        defaults = read_detector_config(name, (stored | changes).get("profile"))
    config = defaults | stored | {"name": name, "_target_": defaults["_target_"]}
    if isinstance(changes.get("limits"), Mapping):
        changes["limits"] = (config.get("limits") or {}) | dict(changes["limits"])
    with _seeded(seed):
        detector = _build(config | changes, mode)
        if path is not None:
            shipped, title = path.is_relative_to(CHECKPOINTS), f"{name} with {changes or 'this config'}"
            replaced_parts = tuple(f"{PARTS[key]}." for key in PARTS if key in changes)
            fresh_parts = replaced_parts if shipped else ()
            detector = _load_weights(detector, path, weights, record, title, fresh_parts, deepen)
            for key, part in detector.named_modules():  # a value that the caller gives replaces the learned one
                if isinstance(part, Setting) and part.name in changes and not key.startswith(replaced_parts):
                    part.reset_parameters()
        if codebook is not None:
            binding.give_codebook(unwrapped(detector), codebook)
    return detector


def check_stored_options(path: Path | None, stored: Mapping[str, Any], overrides: Mapping[str, Any]) -> None:
    """A checkpoint's options may name only the classes of `unfold.layers`, unless `overrides` replaces them."""
    allowed = {f"unfold.layers.{name}" for name in layers.__all__}
    allowed |= {class_name(getattr(layers, name)) for name in layers.__all__}
    for key in sorted(stored.keys() - overrides.keys() - {"_target_"}):
        targets = list(iterate_targets(stored[key]))
        code = [target for target in targets if target not in allowed]
        if (targets or key in HYDRA_KEYS) and "${" in str(stored[key]):  # OmegaConf would call a resolver
            code.append("an interpolation")
        require(
            not code,
            f"checkpoint {path} names {', '.join(code)} in its option {key}, and a file may not choose code to run: "
            f"if you trust it, give {key} yourself, as a module in Python or with its _target_ in a config",
        )


def _configure_auto(
    defaults: dict[str, Any], changes: dict[str, Any], mode: str, checkpoint: Any, seed: int, upgrade: bool
) -> nn.Module:
    """A checkpoint is of `auto` itself, or of one member, and the other then keeps its shipped one."""
    for key in PARTS:
        require(key not in changes, f"auto has no {key} of its own: replace that of stf_structured or ae_structured")
    path, stored = checkpoint_path("auto", checkpoint), {}
    if path is not None:
        weights, record = read_checkpoint(path, "detector")
        stored = record.get("detector", {})
        owner = stored.get("name")
        require(owner in ("auto", *MEMBERS), f"checkpoint {path} is for the detector {owner}, not auto")
    whole, members = stored.get("name") == "auto", {}
    for name in MEMBERS:
        usual = read_option("detector", name)
        given = migrated(stored[name], usual) if whole and not upgrade else {}
        check_stored_options(path, given, changes)
        given |= changes
        options = {key: value for key, value in given.items() if key in (usual | OPTIONS).keys() - {"_target_", "name"}}
        own = UNTRAINED if whole else checkpoint if stored.get("name", name) == name else None
        members[name] = configure_detector({"name": name, **options}, mode, own, seed, upgrade)
    detector = Auto(mode=mode, **members)  # type: ignore[arg-type]
    setattr(detector, CONFIG, {key: value for key, value in (defaults | changes).items() if key not in OPTIONS})
    return _load_weights(detector, path, weights, record, "auto") if path is not None and whole else detector


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the CPU's generator alone, and put it back. `torch.manual_seed` would reseed every GPU too."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def _build(config: Mapping[str, Any], mode: str) -> nn.Module:
    parts = {key: config[key] for key in PARTS if key in config}
    title, ours = f"detector {config['name']}", str(config["_target_"]).startswith("unfold.")
    front = option_keys(locate(config["_target_"]))
    plain = {key: value for key, value in config.items() if key not in ("name", *front, *(PARTS if ours else ()))}
    detector = _instantiate(title, plain | {"mode": mode} if ours else plain, mode=mode)
    for key, part in parts.items() if ours else ():  # a user's own class takes all its keys itself
        require(PARTS[key] in dict(detector.named_modules()), f"{title} has no {key} to replace")
        require(
            isinstance(part, nn.Module) or is_target(part),
            f"{key} must be an nn.Module, or a mapping such as {{_target_: my_module.MyPart}}",
        )
        offered = {"layers": detector.layers, "rule": getattr(detector.get_submodule(PARTS[key]), "rule", None)}
        detector.set_submodule(PARTS[key], part if isinstance(part, nn.Module) else _instantiate(key, part, **offered))
    kept = {key: value for key, value in config.items() if not isinstance(value, LIVE) and key not in front}
    setattr(detector, CONFIG, kept)
    return with_front_end(detector, {key: config[key] for key in front if key in config})


def _instantiate(title: str, config: Mapping[str, Any], **offered: Any) -> nn.Module:
    built = instantiate(title, config, **offered)
    require(isinstance(built, nn.Module), f"_target_ {config['_target_']} is not an nn.Module")
    return built


def _part_classes(detector: nn.Module) -> dict[str, str]:
    places = tuple(PARTS.values())
    return {place: type(part).__name__ for place, part in detector.named_modules() if place.endswith(places)}


def _load_weights(
    detector: nn.Module,
    path: Path,
    weights: dict[str, Tensor],
    record: Mapping[str, Any],
    title: str,
    fresh_parts: tuple[str, ...] = (),
    deepen: bool = False,
) -> nn.Module:
    """`fresh_parts` are those that replace a shipped detector's own, and so keep their initial weights."""
    detector = with_front_end(detector, {}, ReceiverCalibration.stored(weights))
    for place, part in list(detector.named_modules()):
        binding.bind_as_stored(part, weights, f"{place}." if place else "")
    profile = config_of(detector).get("profile")
    stored_profile = record.get("detector", {}).get("profile", PROFILES[0])
    require(
        profile not in PROFILES or profile == stored_profile,
        f"checkpoint {path} was trained with profile={stored_profile}, not {profile}: "
        f"train that profile, or use checkpoint={UNTRAINED}",
    )
    classes = _part_classes(detector)
    for place, saved in record.get("parts", {}).items():
        key = place.rpartition(".")[2]
        require(
            classes.get(place) == saved or f"{place}.".startswith(fresh_parts),
            f"checkpoint {path} was saved with the {key} {saved}, and code is never stored: "
            f"give {key}={saved}(...) in Python, or {key}: {{_target_: MODULE.{saved}}} in a config",
        )
    weights = _deepened(weights, detector.state_dict()) if deepen else weights
    initial = {
        key: value
        for key, value in detector.state_dict().items()
        if key.startswith(fresh_parts) or lacks_weight(record, key)
    }
    try:
        detector.load_state_dict(
            initial | {key: value for key, value in weights.items() if not key.startswith(fresh_parts)}
        )
    except RuntimeError as error:
        raise InputError(
            f"checkpoint {path} does not fit {title}: train that detector, or use checkpoint={UNTRAINED}"
        ) from error
    return detector


def _deepened(weights: dict[str, Tensor], initial: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A table with a row for each layer repeats its last. The modules of further layers keep their initial weights."""
    grown = {key: value for key, value in initial.items() if re.search(r"\.[1-9]\d*(\.|$)", key)} | weights
    for key, value in weights.items():
        wanted = initial.get(key, value).shape
        if value.ndim and value.shape[1:] == wanted[1:] and 0 < len(value) < wanted[0] and "networks" not in key:
            grown[key] = value[torch.arange(wanted[0]).clamp_max(len(value) - 1)]
    return grown
