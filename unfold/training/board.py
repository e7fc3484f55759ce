"""The callback that shows a run in TensorBoard, in the other loggers, and in a line for each validation."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from matplotlib.figure import Figure
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from unfold.catalogue import load_detector
from unfold.detectors.amp.settings import Setting
from unfold.training.validation import Validation, compute_layer_rates, format_rates, use_threshold, validate

TRACED_BATCHES = 2  # of the validation batches, for the figure of the errors against the layer


class Board(Callback):
    def __init__(self, reference: str | None, config: Mapping[str, Any], prints: bool) -> None:
        self.name, self.config, self.prints = reference, config, prints
        self.reference = load_detector(reference) if reference else None
        self.analytic: Validation | None = None

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, number: int) -> None:
        if (number + 1) % trainer.accumulate_grad_batches == 0:
            terms = module.terms | {"skipped_steps": module.skipped}
            for logger in trainer.loggers:
                logger.log_metrics({f"train/{name}": value for name, value in terms.items()}, module.step)

    def on_validation_batch_end(self, *arguments: Any, **_: Any) -> None:
        trainer, module, now = arguments[:3]
        if not trainer.is_global_zero:
            return
        writer = trainer.loggers[0].experiment
        if self.analytic is None and self.reference is not None:
            frames = [each.to(module.device) for each in module.validation_frames]
            self.analytic = validate(self.reference.to(module.device), frames)
            charts = {name: ["Multiline", [f"validation/{name}"]] for name in now.rates}
            writer.add_custom_scalars({"beside the analytic detector": charts})
        if trainer.sanity_checking:
            trainer.loggers[0].log_hyperparams(
                dict(self.config), {f"best/{name}": value for name, value in now.rates.items()}
            )
        with use_threshold(module.detector, now.threshold):
            traced = [module.received(frames) for frames in module.validation_frames[:TRACED_BATCHES]]
            by_layer = compute_layer_rates(module.detector, traced)
            show_settings(writer, module.step, module.detector)
        show_validation(writer, module.step, {name: by_layer[name] for name in now.rates}, self.analytic, self.name)
        for logger in trainer.loggers:
            logger.log_metrics({f"validation/{name}": value for name, value in now.summary.items()}, module.step)
            logger.save()
        writer.flush()
        if self.prints:
            print(f"step {module.step} of {trainer.max_steps}: {format_rates(now.summary)}", flush=True)


def show_validation(
    writer: SummaryWriter,
    step: int,
    by_layer: Mapping[str, list[float]],
    analytic: Validation | None,
    reference: str | None,
) -> None:
    figure = Figure(figsize=(3.4 * len(by_layer), 3), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(1, len(by_layer), squeeze=False)[0], by_layer.items(), strict=True):
        axes.plot(range(1, len(values) + 1), values, "o-", color="#0072B2", label="this detector")
        if analytic is not None:
            writer.add_scalar(f"validation/{name}_analytic", analytic.rates[name], step)
            axes.axhline(analytic.rates[name], color="#D55E00", linestyle="--", label=reference)
        axes.set(xlabel="layer", ylabel=name.upper(), yscale="log" if max(values) > 0 else "linear")
        axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    writer.add_figure("error_against_layer", figure, step)


@torch.no_grad()
def show_settings(writer: SummaryWriter, step: int, detector: nn.Module) -> None:
    """Each learned κ, ζ, threshold and scale, per layer."""
    for setting in detector.modules():
        if isinstance(setting, Setting) and setting.raw is not None:
            for depth in range(setting.first, setting.first + len(setting.raw)):
                layer = f"layer_{depth + 1:02}" if len(setting.raw) > 1 else "tied"
                values = setting(depth, setting.raw)
                for number, value in enumerate(values.reshape(-1).tolist(), 1):
                    writer.add_scalar(
                        f"{setting.name}/{layer}" + (f"_neighbour_{number}" if values.ndim else ""), value, step
                    )
