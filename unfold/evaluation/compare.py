"""`evaluate`: compare detectors on the same frames."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from unfold.catalogue import load_scenario
from unfold.compat.runs import study_as_started
from unfold.data.recordings import Recording, file_options, names_a_file
from unfold.data.simulation import on_own_codebook
from unfold.errors import check_flag, check_int, require
from unfold.evaluation.candidates import Entries, build_candidates
from unfold.evaluation.engine import merge_shards, run_study
from unfold.evaluation.journal import read_header
from unfold.evaluation.results import Results
from unfold.evaluation.sources import Recorded, Simulated
from unfold.evaluation.study import Point, Study
from unfold.evaluation.totals import StoppingRule, Totals
from unfold.evaluation.workers import available_cores, check_device
from unfold.frames import Frames
from unfold.frontend.failures import report_failures
from unfold.link.scenario import Scenario
from unfold.reuse.folders import in_fresh_folder
from unfold.reuse.identity import fingerprint

SIMULATED_FRAMES = 2048  # the default cap


def evaluate(
    detectors: Entries,
    data: Scenario | Frames | str | Path,
    frames: int | None = None,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    points: Iterable[Mapping[str, Any]] | None = None,
    validation_input: Frames | str | Path | None = None,
    output: str | Path | None = None,
    errors: int | None = 200,
    min_frames: int = 256,
    frames_per_codebook: int = 32,
    validation_frames: int = 256,
    seed: int = 0,
    mode: str = "fast",
    floors: bool = True,
    device: str | torch.device = "cpu",
    workers: int | None = 1,
    batch: int = 1,
    shards: int = 1,
    shard: int = 0,
    merge: bool = False,
    save: bool = True,
    by_layer: bool = False,
    **options: Any,
) -> Results:
    """Score detectors on the same frames, with 95% intervals. `unfold evaluate --help` explains the other arguments.

    Args:
        detectors: a list of entries, or a mapping from labels to entries. An entry is a name, a checkpoint's path, a
            module, or a mapping such as {"name": "auto", "top": 10} or {"detector": module, "tune": True}.
        data: a scenario or its name; or labelled `Frames` or their file, which are scored whole.
        frames: the most frames at each point; by default 2048, or all that are given.
        sweep: the values of scenario keys, as in {"length": [15, 25]}. Several keys make a grid.
        points: in place of a sweep, a list of changes to the scenario.
        output: a folder for the tables, the plots and the journal, from which the same call resumes. `{hash}` in it
            stands for a name made from the settings. Without it nothing is kept.
        workers: processes, or None for one per core. With 1 everything runs in this process.
        save: with False, only the journal is written to `output`.
        by_layer: a row for each detector and `layer`, with no early stop.
        options: how to read a file, as for `load_frames`.
    """
    for key, flag in (("merge", merge), ("floors", floors), ("by_layer", by_layer)):
        check_flag(key, flag)
    for key, value in (("shards", shards), ("frames", 1 if frames is None else frames)):
        check_int(key, value)
    require(output or (shards == 1 and not merge), "shards need an output folder to meet in")
    place, reading = check_device(device), file_options(options)
    candidates = build_candidates(detectors, mode, place)
    if isinstance(data, Frames) or names_a_file(data):
        require(sweep is None and points is None, "sweep and points vary the simulator, not an input file")
        other = None if validation_input is None else Recording(validation_input, reading)
        studied, errors = [_recorded_point(Recording(data, reading), other, frames)], None  # type: ignore[arg-type]
    else:
        require(validation_input is None, "validation_input goes with an input file: a scenario draws its own")
        for key, value in (("frames_per_codebook", frames_per_codebook), ("validation_frames", validation_frames)):
            check_int(key, value)
        check_int("seed", seed, 0)
        scenario, studied = data if isinstance(data, Scenario) else load_scenario(str(data)), []
        for change in _changes(scenario, sweep, points):
            own = on_own_codebook(scenario.change(**change), [each.detector for each in candidates])
            sizes = map(int, (frames or SIMULATED_FRAMES, frames_per_codebook, seed))
            test = Simulated(own, *sizes, mode=mode, gains=any(each.gains for each in candidates))  # type: ignore[misc, arg-type]
            shown = {key: _shown(own, key, value) for key, value in change.items()}
            studied.append(Point(shown, test, replace(test, frames=int(validation_frames), split="validation")))
    study = Study(studied, candidates, StoppingRule(errors, min_frames), mode, place, by_layer)
    cores = (available_cores() if place.type == "cpu" else 1) if workers is None else workers

    named = "{hash}" not in str(output)

    def of_release(release: str) -> Study:
        return replace(study, candidates=build_candidates(detectors, mode, place, release))

    def run(folder: Path) -> Results:
        begun = study_as_started(study, of_release, lambda path, own: read_header(path, own.describe()), folder)
        totals = (
            merge_shards(begun, folder, shards)
            if merge
            else run_study(begun, folder, named, cores, batch, shard, shards)
        )
        complete = merge or shards == 1
        _report_failures(begun, totals)
        results = Results(begun, totals if complete else [], floors, folder if output else None)
        if output and complete and save:
            results.save(folder)
        return results

    with ExitStack() as stack:
        name = str(output or stack.enter_context(TemporaryDirectory()))
        folder = Path(name.replace("{hash}", fingerprint(study.describe()))).expanduser()
        return in_fresh_folder(folder, named, run)


def _report_failures(study: Study, totals: Sequence[Totals]) -> None:
    for point, total in zip(study.points, totals, strict=True):
        place = ", ".join(f"{key}={value}" for key, value in point.settings.items())
        for candidate, counts in zip(study.candidates, total.failures, strict=True):
            report_failures(f"{candidate.label}, at {place}," if place else candidate.label, counts, total.frames)


def _changes(scenario: Scenario, sweep: Any, points: Any) -> list[Mapping[str, Any]]:
    if points is not None:
        listed = list(points) if isinstance(points, Iterable) else []
        valid = listed and all(isinstance(point, Mapping) for point in listed) and sweep is None
        require(valid, "points must be a list of mappings, and takes the place of sweep")
        return listed
    require(isinstance(sweep, Mapping | None), 'sweep must be a mapping, as in {"length": [15, 25]}')
    grid = {}
    for key, values in (sweep or {}).items():
        values = values.tolist() if hasattr(values, "tolist") else values
        listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str | Mapping) else []
        require(listed, f"sweep={key} needs a list, as in values=[15,25,35]")
        grid[str(key).removeprefix("scenario.")] = listed
    in_place = scenario.link is not None or scenario.noise_var is not None
    require(
        "snr_db" not in grid or not in_place,
        "sweep=snr_db has no effect while scenario.link or noise_var sets the noise",
    )
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def _shown(scenario: Scenario, key: str, value: Any) -> Any:
    """A point's setting as its table shows it: an array by its name."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, int | float | str | None):
        return value
    return str(getattr(scenario, f"{key}_file", None) or value) if key in ("channel", "codebook") else value


def _recorded_point(recording: Recording, other: Recording | None, frames: int | None) -> Point:
    recording.require_truth("evaluate")
    if other is not None:
        other.require_apart(recording)
    validation = None if other is None else Recorded(other, len(other))
    return Point({}, Recorded(recording, min(frames or len(recording), len(recording))), validation)
