"""The detectors in a comparison, from the entries of a `detectors` list."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfold.catalogue import PARTS, config_of, configure_detector
from unfold.errors import check_flag, check_int, check_number, require
from unfold.frames import Detection, Frames
from unfold.frontend.attached import OPTIONS, is_calibrated, search_of, with_front_end
from unfold.frontend.scaling import Units
from unfold.io.checkpoint import read_checkpoint
from unfold.reuse.identity import module_digest, weights_digest
from unfold.support.resources import options_of, read_option, shipped_checkpoint

Entry = str | Path | nn.Module | Mapping[str, Any]
Entries = Entry | Sequence[Entry] | Mapping[str, Entry]
NAMING_KEYS = {"name", "checkpoint", "_target_", "detector"}  # a mapping with none of these maps labels to entries


@dataclass(frozen=True)
class Candidate:
    label: str
    detector: nn.Module
    tune: bool  # set the threshold for the fewest errors on validation frames
    false_alarm: float | None  # or for this false-alarm rate on them
    top: int | None  # or declare this many devices active
    gains: bool | None  # whether it is told the devices' gains; None for wherever the link says that they are known
    live: bool  # its code may differ from what its config names
    adapt: bool = False  # to the receiver, on validation frames without their labels

    @property
    def needs_validation(self) -> bool:
        return self.tune or self.false_alarm is not None

    def told_gains(self, known: bool) -> bool:
        return known and getattr(self.detector, "uses_gains", True) if self.gains is None else self.gains

    def title(self, known_gains: bool) -> str:
        """The label, marked with any side information."""
        search = search_of(self.detector)
        side_information = {
            f"top {self.top}": self.top is not None,
            "gains": self.told_gains(known_gains),
            "array": config_of(self.detector).get("array"),
            f"offsets ±{search['max_offset'] or 0:g}": search["max_offset"],
            "fractional delays": search["fractional_delays"],
        }
        given = [name for name, is_given in side_information.items() if is_given]
        marks = [f"told {', '.join(given)}"] if given else []
        if self.adapt or is_calibrated(self.detector):
            marks.append("adapted")
        return f"{self.label} ({'; '.join(marks)})" if marks else self.label

    def run(self, frames: Frames, units: Units, known_gains: bool, by_layer: bool) -> list[Detection]:
        frames = frames if self.told_gains(known_gains) else replace(frames, gains=None)
        layers = units.trace(self.detector, frames) if by_layer else [units.run(self.detector, frames)]
        return layers if self.top is None else [found.top(self.top) for found in layers]

    def describe(self) -> dict[str, Any]:
        own = {key: getattr(self, key) for key in ("label", "tune", "false_alarm", "top", "gains", "adapt")}
        return own | {
            "config": config_of(self.detector),
            "weights": weights_digest(self.detector),
            "module": module_digest(self.detector) if self.live else None,
        }


def build_candidates(entries: Entries, mode: str, device: torch.device, release: str | None = None) -> list[Candidate]:
    """With `release`, shipped weights are that release's."""
    listed: Any = entries
    if isinstance(entries, Mapping) and not NAMING_KEYS & entries.keys():
        listed = [{**_as_mapping(entry), "label": label} for label, entry in entries.items()]
    elif isinstance(entries, str | Path | nn.Module | Mapping):
        listed = [entries]
    require(isinstance(listed, Sequence) and listed, "detectors must be a list, as in detectors=[stf_released,somp]")
    return [_build(_as_mapping(entry), mode, device, release) for entry in listed]


def _as_mapping(entry: Any) -> dict[str, Any]:
    """An entry is a name, a checkpoint's path, a module, or a mapping of options."""
    if isinstance(entry, Mapping):
        return dict(entry)
    if isinstance(entry, nn.Module):
        return {"detector": entry}
    return {"checkpoint" if str(entry).endswith(".safetensors") else "name": str(entry)}


def _build(settings: dict[str, Any], mode: str, device: torch.device, release: str | None) -> Candidate:
    label, tune, false_alarm, top, gains = (
        settings.pop(key, None) for key in ("label", "tune", "false_alarm", "top", "gains")
    )
    check_flag("adapt", adapt := settings.pop("adapt", False))
    if release and (settings.get("name") == "auto" or shipped_checkpoint(str(settings.get("name")))):
        settings["checkpoint"] = release if settings.get("checkpoint") in (None, "shipped") else settings["checkpoint"]
    live = "detector" in settings or any(key in settings for key in PARTS)
    if "detector" in settings:
        module = settings.pop("detector")
        valid = isinstance(module, nn.Module) and settings.keys() <= OPTIONS.keys()
        require(valid, "`detector` takes a module, whose options are set already")
        name = config_of(module)["name"]
        detector = with_front_end(copy.deepcopy(module), settings)
        default_label = type(getattr(module, "inner", module)).__name__ if name == "custom" else name
    else:
        detector, default_label = _configure(settings, top, mode)
    label, top = str(label or default_label), getattr(detector, "top", None) if top is None else top
    if false_alarm is not None:
        check_number("false_alarm", false_alarm, 0, 1)
    if top is not None:
        check_int("top", top, 0)
        require(not tune and false_alarm is None, f"{label}: top needs no threshold, so leave out tune and false_alarm")
    if gains is not None:
        check_flag("gains", gains)
        require(not gains or getattr(detector, "uses_gains", True), f"{label} has no use for gains")
    if tune is None:
        tune = getattr(detector, "needs_validation", False) and "threshold" not in settings and top is None
    check_flag("tune", tune)
    return Candidate(label, detector.to(device).eval(), tune, false_alarm, top, gains, live, adapt)


def _configure(settings: dict[str, Any], top: int | None, mode: str) -> tuple[nn.Module, str]:
    """The detector, and its label unless it is given one."""
    checkpoint, label = settings.pop("checkpoint", None), settings.get("name")
    if "_target_" in settings:
        label = label or str(settings["_target_"]).rpartition(".")[2]
        settings["name"] = "custom"
    elif "name" not in settings:
        require(checkpoint, f"the detector {settings} needs a name, a checkpoint or a _target_")
        path = Path(checkpoint).expanduser()
        settings["name"] = read_checkpoint(path, "detector")[1]["detector"]["name"]
        require(settings["name"] != "custom", f"checkpoint {checkpoint} is of your own class: give its _target_ too")
        label = f"{settings['name']} ({path.resolve().parent.name})"
    return configure_detector(with_top(settings, top), mode, checkpoint), str(label)


def with_top(settings: Mapping[str, Any], top: int | None) -> Mapping[str, Any]:
    """A detector that has a `top` option of its own, as a greedy one does, is told it too."""
    takes_it = settings["name"] in options_of("detector") and "top" in read_option("detector", settings["name"])
    return {**settings, "top": top} if takes_it and top is not None else settings
