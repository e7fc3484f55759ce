"""The yardsticks for a training step: plain PyTorch loops that draw their own data, with the default loss.

The classic networks are written out afresh, in real arithmetic on one Φ. Any other detector is our own module.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from unfold.data.simulation import draw_block
from unfold.link.scenario import Scenario
from unfold.support.resources import read_option
from unfold.training.loss import Loss
from unfold.training.recipes import apply_recipe

Layers = Iterator[tuple[Tensor, Tensor]]  # each layer's estimate and log-odds: F×N


class PlainNetwork(nn.Module):
    def __init__(self, name: str, a: Tensor, layers: int, noise_var: float) -> None:
        super().__init__()
        self.name, self.a, self.noise_var = name, a, noise_var
        self.w = a.T / torch.linalg.matrix_norm(a, 2) ** 2
        self.b = nn.Parameter(self.w.clone()) if name in ("lista", "lamp") else None
        self.s = nn.Parameter(torch.eye(a.shape[1]) - self.w @ a) if name == "lista" else None
        self.values, self.vectors = torch.linalg.eigh(a @ a.T)
        self.turned = self.vectors.T @ a
        self.raw = nn.Parameter(torch.zeros(layers, 5))

    def lista(self, y: Tensor) -> Layers:
        assert self.b is not None and self.s is not None
        matched, x = y @ self.b.T, None
        for level, gain, slope, bias, _ in self.raw.exp():
            x, log_odds = _soft(matched if x is None else matched + x @ self.s.T, level / 10)
            x = gain * x
            yield x, slope * (log_odds + bias)

    def alista(self, y: Tensor) -> Layers:
        x = y.new_zeros(len(y), self.a.shape[1])
        for level, gain, slope, bias, size in self.raw.exp():
            x, log_odds = _soft(x + size * (y - x @ self.a.T) @ self.w.T, level / 10)
            x = gain * x
            yield x, slope * (log_odds + bias)

    def lamp(self, y: Tensor) -> Layers:
        assert self.b is not None
        x, v = y.new_zeros(len(y), self.a.shape[1]), y
        for odds, spread, slope, bias, noise in self.raw.exp():
            variance = noise * v.square().mean(1, keepdim=True)
            x, derivative, log_odds = _bernoulli_gaussian(x + v @ self.b.T, variance, odds, spread)
            v = y - x @ self.a.T + derivative * (x.shape[1] / y.shape[1]) * v
            yield x, slope * (log_odds.asinh() + bias)

    def lvamp(self, y: Tensor) -> Layers:
        r, y = y.new_zeros(len(y), self.a.shape[1]), y @ self.vectors
        for odds, spread, slope, bias, noise in self.raw.exp():
            residual = y - r @ self.turned.T
            variance = residual.square().mean(1, keepdim=True) * y.shape[1] / r.shape[1]
            gain = variance / (variance * self.values + noise * self.noise_var)
            share = (gain * self.values).sum(1, keepdim=True) / r.shape[1]
            u = r + (gain / share * residual) @ self.turned
            x, derivative, log_odds = _bernoulli_gaussian(u, variance * (1 / share - 1), odds, spread)
            r = (x - derivative * u) / (1 - derivative)
            yield x, slope * (log_odds.asinh() + bias)


def _soft(u: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    size = u.abs()
    return u.sign() * (size - threshold).relu(), (size + 1e-10).log() - threshold.log()


def _bernoulli_gaussian(u: Tensor, variance: Tensor, odds: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The estimate, the mean of its derivative, and the log-odds."""
    gain = spread / (spread + variance)
    energy = u.square() * (gain / variance)
    log_odds = energy / 2 + ((odds / 9).log() - (spread / variance).log1p() / 2)
    support = log_odds.sigmoid()
    derivative = gain * (support * (1 + (1 - support) * energy)).mean(1, keepdim=True)
    return support * gain * u, derivative, log_odds


def _read_default_loss() -> dict[str, Any]:
    return apply_recipe(read_option("", "train"), read_option("recipe", "default"))["loss"]


def plain_network_step(name: str, scenario: Scenario, layers: int, batch: int) -> Callable[[], None]:
    """For a real link with one antenna, such as `sparse_recovery`."""
    weights, noise_var = _read_default_loss(), scenario.nominal_noise_var
    a = draw_block(scenario, 1, 0, "train").codebook.real.contiguous()
    network, generator = PlainNetwork(name, a, layers, noise_var), torch.Generator().manual_seed(0)
    optimizer = torch.optim.Adam(network.parameters(), 1e-4)

    def step() -> None:
        active = (torch.rand(batch, a.shape[1], generator=generator) < scenario.active / scenario.devices).float()
        x = active * torch.randn(active.shape, generator=generator)
        y = x @ a.T + math.sqrt(noise_var) * torch.randn(batch, len(a), generator=generator)
        energy, losses = x.square().sum(1) + 1e-6, []
        for estimate, log_odds in getattr(network, name)(y):
            nmse = ((estimate - x).square().sum(1) / energy).log().mean()
            losses.append(
                weights["nmse"] * nmse + weights["activity"] * binary_cross_entropy_with_logits(log_odds, active)
            )
        optimizer.zero_grad()
        (losses[-1] + weights["earlier_layers"] * torch.stack(losses[:-1] or losses).mean()).backward()
        optimizer.step()

    return step


def plain_module_step(detector: nn.Module, scenario: Scenario, batch: int) -> Callable[[], None]:
    loss, steps = Loss(**_read_default_loss()), iter(range(2**62))
    optimizer = torch.optim.Adam(detector.requires_grad_().train().parameters(), 1e-4)

    def step() -> None:
        frames = draw_block(scenario, batch, 0, "train", next(steps), 0, 0, 1)  # those that `train` draws
        optimizer.zero_grad()
        total = loss(frames, detector.trace(frames))["total"]  # type: ignore[operator]
        if total.requires_grad:
            total.backward()
        optimizer.step()

    return step
