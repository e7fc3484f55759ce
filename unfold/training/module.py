"""The Lightning module. An epoch is the steps from one validation to the next, each on fresh batches."""

import sys
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from unfold.detectors.base import Detector, flushed_denormals
from unfold.errors import check_int, require
from unfold.frames import Detection, Frames
from unfold.frontend.scaling import Units
from unfold.link.simulator import random_stream
from unfold.training.codebook import LearnedCodebook
from unfold.training.data import Data, Draws, StepBatches
from unfold.training.evolution import Evolution
from unfold.training.frozen import Reach
from unfold.training.schedule import Schedule
from unfold.training.validation import validate


class DetectorModule(LightningModule):
    def __init__(
        self,
        detector: nn.Module,
        codebook: LearnedCodebook | None,
        data: Data,
        settings: Mapping[str, Any],
        loss: Callable[[Frames, list[Detection]], Any],
        schedule: Schedule,
    ) -> None:
        super().__init__()
        self.sizes, self.validation_batches = settings["data"], settings["validation"]["batches"]
        check_int("data.draws", self.sizes["draws"])
        check_int("data.workers", self.sizes["workers"] or 0, 0)
        check_int("validation.batches", self.validation_batches)
        self.detector, self.codebook, self.data, self.schedule = detector, codebook, data, schedule
        require(any(True for _ in self.parameters()), "this detector has nothing to train: choose a learned one")
        require(any(each.requires_grad for each in self.parameters()), "freeze leaves nothing to train")
        evolution = settings["evolution"]
        self.evolution = None if evolution is None else Evolution.of(evolution)
        self.loss = [loss]  # in a list, so that a loss that is a module adds nothing to the weights
        self.skipped = 0
        self.terms: dict[str, float] = {}
        self.reach = Reach(detector)

    def received(self, frames: Frames) -> Frames:
        """Frames as the detector gets them: in its precision, and through the codebook if that is learned."""
        double = next(self.parameters()).dtype in (torch.float64, torch.complex128)
        frames = frames.to(self.device, torch.complex128 if double else torch.complex64)
        return frames if self.codebook is None else self.codebook(frames)

    @property
    def step(self) -> int:
        return self.global_step

    @cached_property
    def validation_frames(self) -> list[Frames]:
        return self.data.validation(self.validation_batches)

    def train_dataloader(self) -> DataLoader[Draws]:
        """In an epoch that was cut short, Lightning counts the batches that are done, and takes only the rest."""
        every, workers = self.schedule.every, self.sizes["workers"]
        steps = range(self.step, self.step + min(every, self.schedule.steps - self.step // every * every))
        batches = StepBatches(
            self.data, steps, self.trainer.accumulate_grad_batches, self.sizes["draws"], self.global_rank
        )
        workers = 2 * (self.device.type != "cpu") if workers is None else workers
        # Python's default, `forkserver`, cannot send a lambda, and would run an unguarded script's body again.
        context = "fork" if workers and sys.platform == "linux" else None
        return DataLoader(batches, None, num_workers=workers, multiprocessing_context=context)

    def val_dataloader(self) -> list[Draws]:
        """One batch for Lightning, since the score is no mean of a metric over batches."""
        return DataLoader([Draws(self.validation_frames, 0)], None)  # type: ignore[arg-type, return-value]

    def configure_optimizers(self) -> Any:
        optimizer, schedulers = self.schedule.build(self, parts=self.trainer.accumulate_grad_batches)
        return [optimizer], schedulers

    def seed_torch(self, split: str, *key: int) -> None:
        """For a user's dropout and the like: a resumed run then draws as an unbroken one does."""
        torch.default_generator.manual_seed(int(random_stream(self.data.seed, split, *key).integers(2**62)))

    def losses(self, frames: Frames, step: int) -> dict[str, Tensor]:
        """The `total`, and any named terms."""
        if self.evolution is None:
            return self._losses(frames, step)
        weights = [each for each in self.parameters() if each.requires_grad]
        return {"total": self.evolution.surrogate(weights, lambda: self._losses(frames, step)["total"])}

    def _losses(self, frames: Frames, step: int) -> dict[str, Tensor]:
        frames, layers = self.received(frames), getattr(self.detector, "layers", None)
        if self.schedule.layerwise and isinstance(layers, int) and getattr(self.detector, "any_depth", False):
            self.detector.layers = self.schedule.depth(step, layers)  # type: ignore[assignment]
            try:
                trace = Units().trace(self.detector, frames)
            finally:
                self.detector.layers = layers  # type: ignore[assignment]
        elif self.evolution is not None and not self.schedule.layerwise:
            trace = [Units().run(self.detector, frames)]  # the last layer alone, which a kernel can give
        else:
            trace = Units().trace(self.detector, frames)
            require(
                len(trace) > 1 or not self.schedule.layerwise, "layerwise needs a detector with layers, an `Unrolled`"
            )
            trace = trace[: self.schedule.depth(step, len(trace))]
        terms = self.loss[0](frames, trace)
        terms = dict(terms) if isinstance(terms, Mapping) else {"total": terms}
        total = terms.get("total")
        valid = isinstance(total, Tensor) and total.numel() == 1 and not total.is_complex()
        require(valid, "loss must give one real number as a tensor, or a mapping with such a `total`")
        return terms | {"total": terms["total"].reshape(())}

    def training_step(self, batch: Draws, batch_idx: int) -> Tensor:
        self.seed_torch("train", self.step, self.global_rank, *([batch.part] if batch.part else []))
        with self.reach:
            losses = [self.losses(frames, self.step) for frames in batch.batches]
        total = torch.stack([terms["total"] for terms in losses]).mean()
        self.terms = {
            name: float(torch.as_tensor(term).detach()) for name, term in (losses[0] | {"total": total}).items()
        }
        self.log("loss", self.terms["total"], prog_bar=True, logger=False, batch_size=1)
        if not total.requires_grad:  # these frames took a route on which nothing is trained
            routed = isinstance(self.detector, Detector) and self.detector.calibrated
            require(routed, "the detector's score and estimate do not depend on its parameters")
            total.requires_grad_()
        return total

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        with flushed_denormals():
            loss.backward()

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Clip, or skip a non-finite step. The ranks share their gradients, so they all skip together."""
        self.reach.note_gradients()
        norm = nn.utils.clip_grad_norm_(self.parameters(), self.schedule.clip)
        if not norm.isfinite():
            self.skipped += 1
            optimizer.zero_grad(set_to_none=True)
        self.terms |= {"gradient_norm": float(norm), "learning_rate": float(optimizer.param_groups[0]["lr"])}

    @torch.no_grad()
    def validation_step(self, *_: Any, **__: Any) -> Any:
        """Every rank takes the first one's `Validation`, so that they all decide alike."""
        now = None
        if self.trainer.is_global_zero:
            self.seed_torch("validation")
            now = validate(self.detector.eval(), [self.received(frames) for frames in self.validation_frames])
        now = self.trainer.strategy.broadcast(now)
        assert now is not None
        if not self.trainer.training:
            metrics = {f"validation/{name}": value for name, value in now.summary.items()} | {"val_loss": now.score}
            self.log_dict(metrics, logger=False, batch_size=1)
        return now
