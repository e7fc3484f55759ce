"""The published curve of LISTA and LAMP: train the four classic networks on one Φ, and score them layer by layer."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfold.catalogue import load_detector, load_scenario
from unfold.data.simulation import draw_block
from unfold.evaluation.intervals import Estimate, Moments
from unfold.evaluation.metrics import squared_errors
from unfold.evaluation.plots import COLOURS, draw_curves, new_figure
from unfold.evaluation.report import Row
from unfold.frames import Detection, Frames
from unfold.frontend.detection import trace
from unfold.support.resources import read_option
from unfold.training.run import train

BLOCK, EARLIER_LAYERS = 128, 0.1
ORACLE = "support oracle"


def pooled_loss(frames: Frames, layers: list[Detection]) -> Tensor:
    """ln of the summed squared error, as the published curves measure it; and a cross-entropy for the score."""
    assert frames.active is not None
    errors = torch.stack([squared_errors(frames, found.estimate, False)[0].sum() for found in layers]).log()
    activity = binary_cross_entropy_with_logits(layers[-1].log_odds, frames.active.float())  # type: ignore[arg-type]
    return errors[-1] + EARLIER_LAYERS * errors.mean() + activity


def support_oracle(frames: Frames) -> list[Tensor]:
    """The MMSE estimate, given which entries are not zero."""
    assert frames.active is not None
    count = int(frames.active.sum(1).max())
    used, rows = frames.active.float().topk(count)
    columns = frames.codebook.T[rows].mT * used[:, None]
    gram = columns.mH @ columns + frames.noise_var[:, None, None] * torch.eye(count)
    x = torch.linalg.solve(gram, columns.mH @ frames.y)
    return [x.new_zeros(len(x), frames.devices, x.shape[2]).scatter(1, rows[..., None].expand_as(x), x)]


def _scored(estimates: Callable[[Frames], list[Tensor]], blocks: list[Frames]) -> Iterator[Estimate]:
    """The summed error over the summed energy after each layer. There is one Φ, so the frames are independent."""
    pairs = [
        torch.stack([torch.cat(squared_errors(frames, each, False), 1) for each in estimates(frames)])
        for frames in blocks
    ]
    for layer in torch.cat(pairs, 1).double().numpy():
        moments = Moments(2)
        moments.add(layer)
        yield moments.rate(0, 1, np.inf)


def lista_rows(folder: Path, count: int, seed: int, steps: int | None) -> list[Row]:
    figure, link = read_option("figures", "lista"), load_scenario("sparse_recovery")
    link = link.change(codebook=draw_block(link, 1, seed, "train").codebook)
    blocks = [draw_block(link, min(BLOCK, count - at), seed, "test", at) for at in range(0, count, BLOCK)]
    detectors: dict[str, Any] = {}
    for label, network in figure["trained"].items():
        own: dict[str, Any] = {
            "steps": steps or figure["steps"],
            "output": folder / f"lista-{network['name']}",
            "seed": seed,
        }
        detectors[label] = train(
            network | {"layers": figure["layers"]}, link, loss=pooled_loss, **own, **figure["training"]
        )
    detectors |= {label: load_detector(layers=figure["layers"], **own) for label, own in figure["untrained"].items()}
    rows = []
    for label, detector in (detectors | {ORACLE: None}).items():

        def estimates(frames: Frames, detector: Any = detector) -> list[Tensor]:
            return (
                support_oracle(frames) * figure["layers"]
                if detector is None
                else [each.estimate for each in trace(detector, frames)]
            )

        published = figure["published"].get(label)
        for depth, rate in enumerate(_scored(estimates, blocks)):
            value, low, high = (float(10 * np.log10(each or 1e-30)) for each in (rate.value, rate.low, rate.high))
            decibels = Estimate(value, low, high)
            row = {"detector": label, "layer": depth + 1, "frames": count, "nmse": rate, "nmse_db": decibels}
            rows.append(row | {"published_db": published and published[depth]})
    return rows


def lista_figure(rows: list[Row]) -> Figure:
    figure, (axes,) = new_figure(1)
    figure.set_figheight(5)
    draw_curves(axes, rows, "layer", "nmse")
    for name, colour in zip(dict.fromkeys(row["detector"] for row in rows), COLOURS, strict=False):
        points = [
            (row["layer"], 10 ** (row["published_db"] / 10))
            for row in rows
            if row["detector"] == name and row["published_db"]
        ]
        if points:
            axes.plot(*zip(*points, strict=True), "x", color=colour, markersize=10, label=f"published: {name}")
    axes.yaxis.set_major_formatter(lambda value, _: f"{10 * np.log10(value):.0f}")
    axes.set(ylabel="NMSE (dB)", title=f"sparse_recovery: {rows[0]['frames']} frames, 95% intervals")
    return figure
