"""The callback that keeps the best validated weights, and the checkpoint that a run resumes from."""

import copy
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer
from lightning.pytorch.plugins import TorchCheckpointIO

from unfold.io.checkpoint import read_checkpoint, write_checkpoint
from unfold.io.training_state import RECORD, STATE, read_state, write_state
from unfold.training.module import DetectorModule
from unfold.training.validation import Validation, format_rates, use_threshold

BEST, LAST, CODEBOOK = "best.safetensors", "last.safetensors", "codebook.npz"

log = logging.getLogger(__name__)


class SafetensorsIO(TorchCheckpointIO):
    """Other files, such as a `ModelCheckpoint`'s, stay in Lightning's format."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if Path(path).suffix != ".safetensors":
            return super().save_checkpoint(checkpoint, path, storage_options)
        write_state(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, *rest: Any, **named: Any) -> dict[str, Any]:
        """Only the first rank has to see the file."""
        if Path(path).suffix != ".safetensors":
            return super().load_checkpoint(path, *rest, **named)
        shared: list[Any] = [None if dist.is_initialized() and dist.get_rank() else read_state(Path(path))]
        if dist.is_initialized():
            dist.broadcast_object_list(shared)
        return shared[0]


def stored_record(folder: Path) -> dict[str, Any] | None:
    """What a stage's folder says of its run."""
    if (folder / STATE).exists():
        return read_checkpoint(folder / STATE, "training")[1]
    return read_checkpoint(folder / BEST, "detector")[1] if (folder / BEST).exists() else None


def is_finished(record: Mapping[str, Any] | None, steps: int) -> bool:
    progress = (record or {}).get("progress", {})
    return progress.get("step") == steps or progress.get("stopped", False)


def with_stage(record: Mapping[str, Any], validation: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint's record, with the present stage after those that are done."""
    stages = [*record.get("stages", []), {**record["stage"], "validation": validation}]
    return {key: value for key, value in record.items() if key != "stage"} | {
        "stages": stages,
        "validation": validation,
    }


class Checkpointing(Checkpoint):
    """The starting weights are validated and saved first, so a usable checkpoint exists from then on.

    Later weights replace them only with a better score, and only if they are acceptable beside the start.
    """

    def __init__(self, folder: Path, record: Mapping[str, Any]) -> None:
        self.folder, self.record = folder, record
        self.progress: dict[str, Any] = {}
        self.best: dict[str, Any] = {}  # the weights of the module's parts
        self.validated: dict[str, Any] = {}  # and those that were validated last

    def on_validation_batch_end(self, *arguments: Any, **_: Any) -> None:
        self.consider(*arguments[:3])

    def consider(self, trainer: Trainer, module: DetectorModule, now: Validation) -> None:
        summary = now.summary | {"step": module.step, "diverged": now.diverged_count}
        self.validated = copy.deepcopy(module.state_dict())
        with use_threshold(module.detector, now.threshold):
            candidate = copy.deepcopy(module.state_dict())
        self.write_detector(trainer, LAST, candidate, summary)
        self.progress.setdefault("start", summary)
        best = self.progress.get("best")
        if best is None or (now.score < best["score"] and now.is_acceptable(self.progress["start"])):
            self.progress |= {"best": summary, "frames": now.frames}
            self.best = candidate
            self.write_best(trainer, module)
        for logger in trainer.loggers:
            logger.log_metrics({f"best/{name}": self.progress["best"][name] for name in now.rates}, module.step)

    def write_detector(self, trainer: Trainer, name: str, state: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
        if trainer.is_global_zero:
            weights = {key.partition(".")[2]: value for key, value in state.items() if key.startswith("detector.")}
            write_checkpoint(self.folder / name, "detector", weights, with_stage(self.record, summary))

    def write_best(self, trainer: Trainer, module: DetectorModule) -> None:
        if not trainer.is_global_zero or not self.best:
            return
        self.write_detector(trainer, BEST, self.best, self.progress["best"])
        if module.codebook is not None and "codebook.free" in self.best:
            module.codebook.save(self.folder / CODEBOOK, self.best["codebook.free"])

    def save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.folder / STATE, weights_only=False)

    def on_sanity_check_end(self, trainer: Trainer, module: Any) -> None:
        self.save(trainer)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.write_best(trainer, module)  # a run that was cut short may have validated more than it saved

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        """A time limit saves before the validation that it brings, which an unbroken run would not have."""
        if _out_of_time(trainer) and not trainer.is_last_batch:
            self.save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        ending = module.step == trainer.max_steps or (trainer.should_stop and not _out_of_time(trainer))
        if trainer.is_last_batch and not ending:
            self.save(trainer)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if not all(value.equal(self.validated.get(key, value)) for key, value in module.state_dict().items()):
            self.consider(trainer, module, module.validation_step())  # a callback has put its average in place
        if module.step == trainer.max_steps or not _out_of_time(trainer):
            self.progress["stopped"] = module.step < trainer.max_steps
            self.save(trainer)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        progress = self.progress | {"step": module.step, "skipped": module.skipped}
        progress |= {"reached": sorted(module.reach.reached), "idle": list(module.reach.idle())}
        checkpoint[RECORD] = {key: self.record[key] for key in ("fingerprint", "code")} | {"progress": progress}
        checkpoint["best_weights"] = self.best

    def on_load_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self.progress, self.best = checkpoint[RECORD]["progress"], checkpoint["best_weights"]
        module.skipped, module.reach.reached = self.progress["skipped"], set(self.progress.get("reached", []))
        checkpoint["loops"] = {"fit_loop": _loop_at(self.progress["step"], trainer, module.schedule.every)}
        for timer in _timers(trainer):  # a time limit holds for each call
            checkpoint["callbacks"].pop(timer.state_key, None)

    def summary(self, steps: int) -> Iterator[str]:
        """Lines to report. What may have gone wrong is logged, so that `report=None` does not hide it."""
        record = stored_record(self.folder) or {}
        progress = record["progress"] | {"best": read_checkpoint(self.folder / BEST, "detector")[1]["validation"]}
        early = f" of {steps}, as a callback stopped it" if progress.get("stopped") else ""
        yield f"{progress['step']} steps{early}, {progress['skipped']} skipped as non-finite."
        for label in ("start", "best"):
            own = progress[label]
            yield f"{label} (step {own['step']}) on {progress['frames']} validation frames: {format_rates(own)}"
        if not is_finished(record, steps):
            log.warning(
                "the time limit ended this run at step %d of %d: the same call goes on", progress["step"], steps
            )
        if progress["best"]["step"] == 0:
            log.warning(
                "no validation improved on the start, whose weights are kept: try another optimizer.learning_rate"
            )
        if progress.get("idle"):
            log.warning("%s never ran on these frames, so training did nothing for it", " and ".join(progress["idle"]))


def _timers(trainer: Any) -> list[Timer]:
    return [each for each in trainer.callbacks if isinstance(each, Timer)]


def _out_of_time(trainer: Trainer) -> bool:
    left = (each.time_remaining() for each in _timers(trainer))
    return trainer.should_stop and trainer.strategy.broadcast(any(each is not None and each <= 0 for each in left))


def _loop_at(step: int, trainer: Trainer, every: int) -> dict[str, Any]:
    """The loop's counters just before a step. Those of the hook that saved would repeat or skip part of an epoch."""
    loop, parts = trainer.fit_loop.state_dict(), trainer.accumulate_grad_batches
    epoch, within = divmod(step, every)
    epochs = {"ready": epoch + 1, "started": epoch + (within > 0), "processed": epoch, "completed": epoch}
    loop["epoch_progress"] = {"total": epochs, "current": epochs}
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = step
    optimizer = loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"]
    for counters, size in ((loop["epoch_loop.batch_progress"], parts), (optimizer, 1)):
        for scope, count in (("total", step), ("current", within)):
            counters[scope] = dict.fromkeys(counters[scope], count * size)
    return loop
