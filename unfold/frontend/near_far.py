"""Partial interference cancellation against the near-far problem.

A device far above the rest drowns them, since no detector resolves an unbounded range of powers. With x̂ the
least-squares channels of the devices found, Y ← Y − Σ_k (1 − c_k)·a_k·x̂_k, where c_k leaves a strong device at a set
power. The model stays exact even if x̂ is not, because what is subtracted lies along that device's own sequence.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.frames import Detection, Frames, energy, power
from unfold.frontend.covariance import by_column, by_group, sent_sequences, strongest_devices

DROWNING = 160.0  # times all that is left unexplained, the noise included: from about 22 dB the others start to be lost
LEFT_AT = 8.0  # likewise: where a device is still sure to be found
MOST_PASSES = 8  # each takes off DROWNING/LEFT_AT or more, so these span 100 dB
SURE_ODDS = 12.0  # the log-odds of a device that had to be cancelled, at least


class Cancelled(NamedTuple):
    y: Tensor  # the part of Y that is subtracted
    devices: Tensor  # F×K bool
    estimate: Tensor  # and the part of X

    def restore(self, found: Detection) -> Detection:
        """Give the strong devices back what was taken. They are active, whatever the detector makes of the rest."""
        strong, in_groups = self.devices, self.devices[..., None]
        changes = {"active": found.active | strong, "group_active": found.group_active | in_groups}
        for name, sure in (("score", 1.0), ("group_score", 1.0), ("log_odds", SURE_ODDS)):
            if (values := getattr(found, name)) is not None:
                changes[name] = values.where(~(strong if values.ndim == 2 else in_groups), values.clamp_min(sure))
        return replace(found, estimate=found.estimate + self.estimate, **changes)


def may_drown(frames: Frames) -> Tensor:
    """Whether Y is strong enough to hold such a device: F."""
    return energy(frames.y.detach(), 1) / frames.y[0].numel() > DROWNING * frames.noise_var


@torch.no_grad()
def cancel_strong_devices(frames: Frames, found: Detection) -> Cancelled:
    exact, (count, rows, columns) = frames.to(torch.complex128), frames.y.shape
    fitted = found.active.sum(1).clamp_max(3 * rows // 4)  # which leaves room to see what is unexplained
    devices, strength = strongest_devices(found, fitted)
    y, sent = by_group(exact.y, frames.antennas), sent_sequences(exact, found, devices) * (strength > 0)[:, None, None]
    x = torch.linalg.pinv(sent, rtol=1e-4) @ y  # F×G×n×M
    unexplained, noise = energy(y - sent @ x, 1) / (columns * (1 - fitted / rows)), rows * exact.noise_var
    rest = unexplained.maximum(noise)
    over = (energy(x, 3) * power(sent).sum(2)).sum(1) / (columns * rest[:, None]).clamp_min(1e-300)
    strong = (over > DROWNING) & (may_drown(frames) & (unexplained > noise / 2))[:, None]  # or nothing is hidden
    taken = 1 - (LEFT_AT / over.clamp_min(LEFT_AT)).sqrt()
    x = x * (taken * strong.any(1, keepdim=True))[:, None, :, None]
    estimate, each = x.new_zeros(count, frames.devices, frames.sequences, *y.shape[1::2]), torch.arange(count)[:, None]
    estimate[each[..., None], devices[..., None], found.index[each, devices], torch.arange(frames.groups)] = (
        x.transpose(1, 2)
    )
    return Cancelled(
        y=by_column(sent @ x),
        devices=torch.zeros_like(found.active).scatter(1, devices, strong),
        estimate=estimate.flatten(3).flatten(1, 2).to(found.estimate),
    )
