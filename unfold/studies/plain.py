"""STF-JABID and AE-JABID as one plain complex128 loop over a single frame, straight from the equations.

It shares no code with the layers. It is the yardstick for their speed, and `exact` mode must equal it bit for bit,
which is why its operations are grouped as theirs are. Names are the paper's symbols.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

TINY = torch.finfo(torch.float64).tiny * 1e8


class Result(NamedTuple):
    active: Tensor  # K
    score: Tensor  # K
    estimate: Tensor  # N×C
    iterations: int


def _abs2(z: Tensor) -> Tensor:
    return z.real * z.real + z.imag * z.imag


def _logit(p: Tensor) -> Tensor:
    return torch.log(p.clamp_min(TINY)) - torch.log((1 - p).clamp_min(TINY))


def _rho0(length: int, rows: int) -> float:
    c = torch.linspace(0, 10, 1024, dtype=torch.float64)
    t = (1 + c * c) * torch.special.ndtr(-c) - c * torch.exp(-c * c / 2) / math.sqrt(2 * math.pi)
    values = (1 - 2 * (rows / length) * t) / (1 + c * c - 2 * t)
    return length / rows * values[torch.isfinite(values)].max().item()


def _stf_pi(llr: Tensor, lam: Tensor, length: int, released: bool) -> Tensor:
    """llr is K×I×C, and λ is K×1×1."""
    sequences, columns = llr.shape[1:]
    if released:
        e = torch.exp(llr)
        s = e.sum(1, keepdim=True)
        others = float(sequences) ** length * (1 - lam) * torch.prod(1 / (1e-20 + s), 2, keepdim=True)
        return torch.nan_to_num((lam * e + 1e-20) / (s * (lam + others) + 1e-20), nan=1.0).clamp(1e-20, 1)
    top = llr.amax(1, keepdim=True)
    e = torch.exp(llr - top)
    s = e.sum(1, keepdim=True)
    log_product = (top + torch.log(s)).sum(2, keepdim=True) - columns * math.log(sequences)
    return e * (torch.sigmoid(_logit(lam) + log_product) / s)


def plain_jabid(y: Tensor, a: Tensor, noise: float, sequences: int, name: str, most: int | None = None) -> Result:
    """Detect on y, L×C, with the codebook a. `name` is stf_ or ae_, then paper or released; AE takes one group."""
    stf, released = name.startswith("stf"), name.endswith("released")
    (length, rows), columns, kappa = a.shape, y.shape[1], 0.3
    if not stf:
        y = torch.fft.fft(y, norm="ortho")
    a2, a_h, rho0 = _abs2(a), a.conj().T.contiguous().resolve_conj(), _rho0(length, rows)
    zeta = torch.tensor([1.0, 0.8, 0.6, 0.4], dtype=torch.float64)
    tau = ((_abs2(y).sum() / columns - length * noise) / (a2.sum() * rho0)).clamp_min(1e-18)
    mu = y.new_tensor(2.0**-52 if released else 0)
    x, v = y.new_zeros(rows, columns), torch.ones(rows, columns, dtype=torch.float64)
    if released and not stf:
        x, v = x + mu, v * tau
    big_v, z, ax = torch.ones(length, columns, dtype=torch.float64), y, a.sum(1, keepdim=True) * x[0, 0]
    lam, rho = torch.full((rows // sequences, 1, 1), rho0, dtype=torch.float64), tau.new_tensor(rho0)

    for t in range(1, (most or (200 if released else 199)) + 1):  # noqa: B007
        v_new = a2 @ v
        v_damped = kappa * big_v + (1 - kappa) * v_new
        z = kappa * z + (1 - kappa) * (ax - (v_damped if released else v_new) / (noise + big_v) * (y - z))
        big_v = v_damped
        phi = 1 / (a2.T @ (1 / (noise + big_v)))
        r = x + phi * (a_h @ ((y - z) * (1 / (noise + big_v))))

        both = phi + tau
        llr = torch.log(phi / both) + _abs2(r) / phi - _abs2(r - mu) / both
        if stf:
            pi = _stf_pi(llr.reshape(-1, sequences, columns), lam, length, released)
            odds = (pi / (1 - pi).clamp_min(1e-18)).sum(1, keepdim=True)
            lam = (odds / (1 + odds)).mean(2, keepdim=True).clamp(1e-20, 1)
            pi = pi.reshape(rows, columns)
        else:
            pi = torch.sigmoid(_logit(rho) + (llr / 2 if released else llr))
            rho = torch.zeros_like(pi)
            for q in range(1, 5):
                rho = rho + zeta[q - 1] * (torch.roll(pi, q, 1) + torch.roll(pi, -q, 1))
            rho = rho / (2 * zeta.sum())
        mu_bar, tau_bar = phi / both * mu + tau / both * r, tau / both * phi
        x_old, x, v = x, pi * mu_bar, pi * ((1 - pi) * _abs2(mu_bar) + tau_bar)

        over = (0,) if released and not stf else (0, 1)
        mu_old, mu = mu, (x.sum(over) / pi.sum(over)).mean()
        spread = _abs2((mu_old if released and stf else mu) - mu_bar) + tau_bar
        tau = ((pi * spread).sum(over) / pi.sum(over)).mean().clamp_min(1e-18)

        ax = a @ x
        change = _abs2(x - x_old).sum() / _abs2(x_old).sum()
        if change < (1e-5 if released else 1e-12) or (released and _abs2(y - ax).sum() / _abs2(y).sum() < 1e-5):
            break

    if stf:
        return Result(lam.flatten() > (0.5 if released else 0.7), lam.flatten(), x, t)
    peaks = pi.amax(1).reshape(-1, sequences)
    score = peaks.sum(1) if released else peaks.amax(1)
    return Result(score > 0.9, score, torch.fft.ifft(x, norm="ortho"), t)
