"""A run that was stored under an earlier release's defaults and shipped weights goes on under them."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from unfold.compat.defaults import ADDED_TO_DETECTORS, FORMER_MIX
from unfold.errors import InputError
from unfold.io.checkpoint import read_checkpoint
from unfold.io.training_state import STATE
from unfold.support.resources import RELEASES, read_option, shipped_checkpoint

log = logging.getLogger(__name__)

Config = dict[str, Any]


def study_as_started[Study](
    today: Study, of_release: Callable[[str], Study], check: Callable[[Path, Study], Any], folder: Path
) -> Study:
    """`check` raises an `InputError` unless a journal is that of a study."""
    for journal in sorted(folder.glob("journal*.jsonl"))[:1]:
        for release in (None, *RELEASES):
            with suppress(InputError):
                check(journal, study := today if release is None else of_release(release))
                if release:
                    log.warning(
                        "%s goes on with checkpoint=%s, as it began; today's need another output", folder, release
                    )
                return study
    return today


def notice_older_counts(header: Mapping[str, Any], labels: Sequence[str], folder: Path) -> None:
    """`labels` are of the detectors that mitigate interference or adapt, which both changed with journal version 3."""
    if labels and header["version"] < 3:
        message = "%s has counts of %s from an earlier release's front end: for today's alone, choose another output"
        log.warning(message, folder, ", ".join(labels))


def training_as_started(
    today: Config, former: Config, timed: Config, identify: Callable[[Config], tuple[str, Path]]
) -> Config:
    """`former` has FORMER_RECIPE; `timed` also keeps the time limits, which were once part of a run's name.

    A run under a link budget starts afresh, since the budget's SNR has changed its meaning.
    """
    earlier = [] if today["scenario"].get("link") is not None else [former, timed | {"unshuffled": True}]
    mixed = [
        each | {"data": each["data"] | {"mix": each["data"]["mix"] or FORMER_MIX}, "no_held_out": True}
        for each in earlier
    ]
    for config in chain([today], *map(_as_before, mixed)):
        identity, folder = identify(config)
        for path in (folder / STATE, folder / "stage-1" / STATE):
            if path.exists() and read_checkpoint(path, "training")[1].get("fingerprint") == identity:
                if config is not today:
                    log.warning(
                        "%s keeps the defaults of the release that began it; today's need another output", folder
                    )
                return config
    return today


def _as_before(config: Config) -> Iterator[Config]:
    yield config
    name = config["detector"]["name"]
    for release in RELEASES if "module" not in config else ():
        shipped = shipped_checkpoint(name, release)
        if shipped is None and name != "auto":
            break
        then = ADDED_TO_DETECTORS | (read_checkpoint(shipped, "detector")[1]["detector"] if shipped else {})
        now = read_option("detector", name)
        reverted = {
            key: then[key] for key, value in config["detector"].items() if key in then and value == now.get(key)
        }
        old = config | {"detector": config["detector"] | reverted}
        old["start"] = release if config["start"] == "shipped" else config["start"]
        old["given"] = old["detector"] if config["start"] == "untrained" else config["given"]
        yield old
