"""`unfold detect`."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfold.catalogue import configure_detector
from unfold.data.recordings import Recording
from unfold.errors import check_flag, check_int, require
from unfold.evaluation.candidates import with_top
from unfold.evaluation.file_job import FileJob
from unfold.evaluation.workers import check_device
from unfold.io.atomic import refuse_overwrite
from unfold.io.frame_file import FileOptions
from unfold.io.overwrite import check_replaceable
from unfold.io.writers import ARRAY_FORMATS, RESULT_VARIABLES, check_format

SHOWN = {"ader": "ADER", "ber": "BER", "nmse": "NMSE", "miss_rate": "miss rate", "false_alarm_rate": "false alarm rate"}
SHOWN |= {"wrong_delay_rate": "wrong delays", "offset_error": "offset error"}


def run(config: dict[str, Any]) -> None:
    output, base, name, top = (
        Path(config["output"]),
        config["output_index_base"],
        config["detector"]["name"],
        config["top"],
    )
    check_format(output, (*ARRAY_FORMATS, ".csv"))
    check_flag("estimate", config["estimate"])
    require(base in (0, 1), f"output_index_base must be 0 or 1, not {base!r}")
    require(
        top is None or (config["false_alarm"] is None and not config["validation_input"]),
        "top needs no threshold, so leave out false_alarm and validation_input",
    )
    refuse_overwrite(output, [config[key] for key in ("input", "checkpoint", "validation_input")])
    if output.suffix.lower() in ARRAY_FORMATS:
        check_replaceable(output, RESULT_VARIABLES)
    if config["threads"] is not None:
        check_int("threads", config["threads"])
        torch.set_num_threads(config["threads"])
    device = check_device(config["device"])
    detector, mode = _detector(config, device)
    options = FileOptions.of(config)
    file = Recording(str(config["input"]), options)
    require(not file.has_gains or getattr(detector, "uses_gains", True), f"{name} has no use for names.gains")
    job, other = FileJob(detector, file, device), config["validation_input"]
    threshold = job.threshold(config["false_alarm"], Recording(str(other), options) if other else None)
    if threshold is not None:
        print(f"threshold {threshold:.6g}")
    totals = job.write(output, threshold, top, config["estimate"], base)
    told = ("" if top is None else f", told top {top}") + (", told gains" if file.has_gains else "")
    print(f"{name} ({mode}{told}): wrote {len(file)} frames to {output}, with indices from {base}")
    for metric, title in SHOWN.items():
        if rate := totals.rate(0, metric):
            print(f"{title:<17}{rate:.3g}  ({len(file)} frames, 95%)")


def _detector(config: dict[str, Any], device: torch.device) -> tuple[nn.Module, str]:
    """Analytic detectors run in `exact` mode unless another is asked for."""
    settings, mode = with_top(config["detector"], config["top"]), config["mode"] or "fast"
    detector = configure_detector(settings, mode, config["checkpoint"])
    if not config["mode"] and getattr(detector, "analytic", False):
        detector, mode = configure_detector(settings, "exact", config["checkpoint"]), "exact"
    return detector.to(device).eval(), mode
