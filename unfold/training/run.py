"""`train`: fit a detector to a scenario or to labelled frames, and resume where a run left off."""

import copy
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, overload

import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities import rank_zero_only
from torch import nn

from unfold.catalogue import UNTRAINED, configure_detector, detector_record, load_detector
from unfold.compat.defaults import FORMER_MIX, FORMER_RECIPE
from unfold.compat.runs import training_as_started
from unfold.data.recordings import Recording
from unfold.data.simulation import draw_block, on_own_codebook
from unfold.detectors import binding
from unfold.detectors.auto import MANY_ANTENNAS
from unfold.detectors.base import Detector
from unfold.errors import require
from unfold.frames import Frames
from unfold.frontend.attached import unwrapped, with_front_end
from unfold.frontend.scaling import keeps_its_units
from unfold.io.atomic import atomic_path, refuse_overwrite
from unfold.io.checkpoint import read_checkpoint, write_checkpoint
from unfold.io.containers import stored_array
from unfold.io.frame_file import FileOptions
from unfold.io.overwrite import check_replaceable
from unfold.io.training_state import STATE
from unfold.link.scenario import Scenario
from unfold.reuse.folders import Unverified, in_fresh_folder, set_aside
from unfold.reuse.identity import canonical, digest, fingerprint
from unfold.reuse.provenance import Provenance
from unfold.support.targets import instantiate, is_target, resolve
from unfold.training import config as settings_
from unfold.training.calibrate import calibrate
from unfold.training.checkpointing import BEST, CODEBOOK, LAST, Checkpointing, is_finished, stored_record, with_stage
from unfold.training.codebook import LearnedCodebook, check_learnable, replace_codebook
from unfold.training.config import Config, TrainingSource
from unfold.training.data import Data, Generated, Labelled, Synthetic
from unfold.training.fit import fit
from unfold.training.frozen import freeze, freeze_slopes, thaw
from unfold.training.loss import Loss
from unfold.training.module import DetectorModule
from unfold.training.recipes import apply_recipe, choose_recipe
from unfold.training.schedule import Schedule
from unfold.training.verdict import VERDICT, Verdict, compute_verdict, load_originals, read_verdict, write_verdict

log = logging.getLogger(__name__)

Named = str | Mapping[str, Any]
Report = Callable[[str], None] | None
CHECKED_DRAWS = 64  # of the mix, before a codebook is learned


@overload
def train[Module: nn.Module](
    detector: Module, source: TrainingSource = None, steps: int | None = None, **settings: Any
) -> Module: ...
@overload
def train(detector: Named, source: TrainingSource = None, steps: int | None = None, **settings: Any) -> nn.Module: ...
def train(
    detector: Any,
    source: TrainingSource = None,
    steps: int | None = None,
    *,
    output: str | Path | None = None,
    report: Report = print,
    **settings: Any,
) -> nn.Module:
    """Train a copy of a detector, and return it with its best validated weights and gradients off.

    Its attribute `verdict` has its errors beside those of its start and of the originals, and the run's `score`.

    Args:
        detector: a module, which is trained from its present weights, but for any that you froze; or a name, or a
            mapping such as {"name": "stf_unfolded", "layers": 6}, which starts from `checkpoint`.
        source: a scenario or its name; labelled `Frames` or their file, 30% of which is held out; or your own
            simulator, a function from a NumPy generator to one batch of labelled `Frames`.
        steps: 200 by default.
        output: the folder for the checkpoints and TensorBoard's logs; by default runs/NAME-HASH. The same call resumes.
        report: takes each line of progress; None for silence.
        settings: the other keys of `unfold train --help`, as in `seed=1` or `optimizer={"learning_rate": 0.01}`.
            These can also be live: `loss(frames, trace)`, `optimizer(parameters)`, `scheduler(optimizer)`, and lists of
            Lightning's `callbacks` and `loggers`.
    """
    config, recording = settings_.compose(detector, source, steps, settings), None
    if config["input"] or isinstance(source, Frames):
        recording = Recording(source if isinstance(source, Frames) else config["input"], FileOptions.of(config))
        config |= {"frames": recording.digest} if isinstance(source, Frames) else {}
    if isinstance(detector, nn.Module):
        require(config["checkpoint"] == UNTRAINED, "a module trains from its own weights: leave out checkpoint")
        detector = copy.deepcopy(detector)
        vars(detector).pop("verdict", None)  # of an earlier run
        config["module"] = canonical(detector)
    former = apply_recipe(config, FORMER_RECIPE)
    config = training_as_started(
        settings_.without_time_limits(apply_recipe(config, choose_recipe(config, detector))),
        settings_.without_time_limits(former),
        former,
        partial(settings_.identify, output=output),
    )
    if not isinstance(detector, nn.Module):
        detector = configure_detector(config["given"], "fast", config["start"], config["seed"], config["upgrade"], True)
    if report is None:
        config["trainer"]["enable_progress_bar"] = False
    identity, folder = settings_.identify(config, output)
    run = Run(detector, config, recording, settings_.provenance(config, detector, Run), report or _say_nothing)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(config["threads"] or threads)
        return in_fresh_folder(folder, bool(output), partial(run.stages, identity, bool(output)))
    finally:
        torch.set_num_threads(threads)


@dataclass(frozen=True)
class Run:
    start: nn.Module
    config: Config
    recording: Recording | None
    code: Provenance
    say: Callable[[str], None]

    def stages(self, identity: str, named: bool, folder: Path) -> nn.Module:
        """Each stage starts from the best weights of the one before. Several each get a folder."""
        for name in (BEST, LAST, CODEBOOK):
            refuse_overwrite(folder / name, settings_.input_files(self.config))
        if self.config["learn_codebook"]:
            check_replaceable(folder / CODEBOOK, ["Phi"])
        stages, detector, staged = list(settings_.stages_of(self.config)), self.start, bool(self.config["stages"])
        require(not (staged and self.config["learn_codebook"]), "learn_codebook takes no stages")
        for stage in stages[1:]:  # so that bad settings show now
            self.module(copy.deepcopy(detector), stage)
        places = [folder / f"stage-{number}" for number in range(1, len(stages) + 1)] if staged else [folder]
        self.check_stored(identity, named, folder, places)
        record: dict[str, Any] = {"config": settings_.stored(self.config), "command": self.config["command"]}
        record |= {"fingerprint": identity, "code": asdict(self.code)}
        live = [each for each in self.config["callbacks"] if isinstance(each, Callback)] if staged else []
        first_states = [copy.deepcopy(each.state_dict()) for each in live]
        for stage, place in zip(stages, places, strict=True):
            module = self.module(copy.deepcopy(detector), stage)
            record |= detector_record(module.detector)
            if not stage["cure"]:
                with_front_end(
                    module.detector, {"interference": False} if isinstance(module.detector, Detector) else {}
                )
            record["stage"] = {"steps": module.schedule.steps, "settings": fingerprint(settings_.stored(stage))}
            for callback, state in zip(live, first_states, strict=True):  # as in a run that resumes at this stage
                callback.load_state_dict(copy.deepcopy(state))
            if not (self.calibrate if stage["calibrate"] else self.fit)(module, stage, place, record):
                return binding.at_rest(module.detector)  # on a later rank, which may not see the folder
            detector = load_detector(detector, checkpoint=place / BEST)
            best_record = read_checkpoint(place / BEST, "detector")[1]
            record["stages"] = best_record["stages"]
            verdict = Verdict(best_record["validation"].get("score", math.nan), 0, [])
            if not stage["calibrate"] and not is_finished(stored_record(place), module.schedule.steps):
                vars(detector)["verdict"] = verdict
                return detector  # out of time
        for name in (BEST, LAST) if staged else ():
            with atomic_path(folder / name) as scratch:  # a calibration has no last weights but its best
                scratch.write_bytes((place / name if (place / name).exists() else place / BEST).read_bytes())
        vars(detector)["verdict"] = verdict = self.judge_weights(detector, module.data, stage, folder) or verdict
        self.say(str(verdict))
        names = " and ".join(str(folder / name) for name in (BEST, CODEBOOK) if (folder / name).exists())
        self.say(f"Saved {names}. For test rates with intervals, use `unfold evaluate`.")
        return detector

    def judge_weights(self, kept: nn.Module, data: Data, stage: Config, folder: Path) -> Verdict | None:
        """The verdict on the last stage's held-out frames. It is stored, so a finished run returns at once."""
        key = digest(folder / BEST)
        if verdict := read_verdict(folder / VERDICT, key):
            return verdict
        start = copy.deepcopy(self.start)
        if binding.belongs_to_one(start):
            binding.give_codebook(unwrapped(start), data.draw("train", 0, 0, 0))
        batches = data.iterate_held_out(stage["validation"]["batches"])
        if stage["learn_codebook"]:
            codebook = stored_array(folder / CODEBOOK, "Phi", "the learned codebook")
            batches = (replace_codebook(frames, codebook) for frames in batches)
        originals = load_originals(stage["validation"]["reference"] or _reference(kept, data))
        detectors = {"kept": copy.deepcopy(kept).cpu(), "start": binding.at_rest(start).cpu(), **originals}
        if verdict := compute_verdict(detectors, batches, independent_frames=isinstance(data, Labelled)):
            write_verdict(folder / VERDICT, verdict, key)
        return verdict

    def check_stored(self, identity: str, named: bool, folder: Path, places: list[Path]) -> None:
        """Leave in the folder only work that this run can take over."""
        records = [record for place in {folder, *places} if (record := stored_record(place))]
        for record in records:
            same = record.get("fingerprint") == identity
            require(same, f"output {folder} holds a run with other settings: choose another output, or delete it")
            self.code.check_source(folder, record.get("code"))
        staged, steps = places != [folder], self.config["trainer"]["max_steps"]
        finished = (folder / BEST).exists() if staged else is_finished(stored_record(folder), steps)
        try:
            for record in records if rank_zero_only.rank == 0 else ():  # type: ignore[attr-defined]
                if "code" in record or finished:
                    self.code.check(folder, record.get("code"))
                elif self.code.has_users_code:
                    log.warning("%s goes on, but an earlier release kept no record of your code to check", folder)
        except Unverified as error:
            if not named:
                raise
            own = [folder / name for name in (BEST, LAST, STATE, CODEBOOK, VERDICT, "tensorboard")]
            set_aside(folder, [*own, *(places if staged else ())], error.why)

    def module(self, detector: nn.Module, stage: Config) -> DetectorModule:
        thaw(detector)
        data = self.data(detector, stage)
        freeze(detector, stage["freeze"])
        if not (isinstance(data, Synthetic) and any(data.mix)):
            freeze_slopes(detector)
        (loss, weights), (optimizer, rates) = (settings_.own_part(stage, key) for key in ("loss", "optimizer"))
        if is_target(optimizer):
            optimizer = partial(instantiate, "optimizer", optimizer, lr=rates["learning_rate"])
        scheduler = stage["scheduler"]
        scheduler = partial(instantiate, "scheduler", scheduler) if is_target(scheduler) else scheduler
        steps, layerwise = stage["trainer"]["max_steps"], stage["layerwise"]
        schedule = Schedule(
            steps, stage["validation"]["every"], **rates, optimizer=optimizer, scheduler=scheduler, layerwise=layerwise
        )
        loss = Loss(**weights) if loss is None else resolve("loss", loss)
        return DetectorModule(detector.train(), _codebook(stage, data), data, stage, loss, schedule)

    def data(self, detector: nn.Module, stage: Config) -> Data:
        """The batches. A detector that belongs to one codebook gets it here."""
        sizes, bound = stage["data"], binding.belongs_to_one(detector)
        require(not (bound and stage["learn_codebook"]), "learn_codebook cannot serve a detector that belongs to one Φ")
        if self.recording is not None:
            shuffle = sizes["shuffle"] and not stage.get("unshuffled")
            rescale = not keeps_its_units(detector, self.recording.read(0, 1))
            data: Data = Labelled(
                self.recording, sizes["batch"], stage["seed"], shuffle, rescale, "no_held_out" not in stage
            )
        elif stage["source"] is not None:
            data = Generated(resolve("source", stage["source"]), stage["seed"])
        else:
            scenario, mix = on_own_codebook(Scenario.from_settings(stage["scenario"]), [detector]), sizes["mix"]
            if bound and scenario.codebook != "file":
                scenario = scenario.change(codebook=draw_block(scenario, 1, stage["seed"], "train").codebook)
            matrix = binding.holds_a_matrix(detector, scenario.rows)
            if matrix and scenario.codebook != "file":
                log.warning(
                    "the detector has weights of Φ's size, but each step draws a new Φ: give the link codebook=phi"
                )
            if (scenario.codebook == "file" or stage["learn_codebook"] or matrix) and mix == FORMER_MIX:
                mix = [{key: rule for key, rule in entry.items() if key != "length"} for entry in mix]  # Φ fixes L
            data = Synthetic(scenario, mix, sizes["batch"], sizes["entries"], stage["seed"])
        if bound:
            binding.give_codebook(unwrapped(detector), data.draw("train", 0, 0, 0))
        return data

    def fit(self, module: DetectorModule, stage: Config, folder: Path, record: Mapping[str, Any]) -> bool:
        saving, steps = Checkpointing(folder, record), module.schedule.steps
        self.say(f"Training in {folder}. The same command resumes it. To watch: tensorboard --logdir {folder}")
        if done := (stored_record(folder) or {}).get("progress", {}).get("step"):
            self.say(f"Reusing {done} of {steps} steps, which are stored there.")
        if not fit(module, saving, stage, stage["validation"]["reference"] or _reference(module.detector, module.data)):
            return False
        for line in saving.summary(steps):
            self.say(line)
        return True

    def calibrate(self, module: DetectorModule, stage: Config, folder: Path, record: Mapping[str, Any]) -> bool:
        if (folder / BEST).exists():
            self.say(f"Reusing the calibration that is stored in {folder}.")
        else:
            best = calibrate(module.detector.eval(), module.data, module.schedule, self.say)
            write_checkpoint(folder / BEST, "detector", module.detector.state_dict(), with_stage(record, best))
        return True


def _say_nothing(line: str) -> None:
    pass


def _codebook(config: Mapping[str, Any], data: Data) -> LearnedCodebook | None:
    if config["learn_codebook"] is None:
        return None
    require(isinstance(data, Synthetic), "learn_codebook needs the simulator: other frames have their codebook")
    assert isinstance(data, Synthetic)
    start = data.draw("train", 0, 0, 0).codebook
    for step in range(CHECKED_DRAWS):
        check_learnable(data.scenario_for("train", step, 0, 0), tuple(start.shape))
    return LearnedCodebook(start, config["learn_codebook"])


def _reference(detector: nn.Module, data: Data) -> str | None:
    if isinstance(data, Generated):  # which need not be a problem that our detectors solve
        return getattr(detector, "reference", None)
    antennas = data.recording.antennas if isinstance(data, Labelled) else data.scenario.antennas
    return getattr(detector, "reference", None) or ("ae_released" if antennas >= MANY_ANTENNAS else "stf_released")
