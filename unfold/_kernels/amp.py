"""The AMP loop on the fused kernels, with PyTorch's real matrix products between them."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold._kernels import amp_kernels as kernels
from unfold._kernels.simd import LANES
from unfold.detectors.amp.rules import FLOOR, DeviceRule
from unfold.detectors.amp.settings import Setting
from unfold.detectors.amp.state import AmpState, divergence_limit
from unfold.detectors.loop import Layer
from unfold.frames import Detection


def _padded(values: Tensor) -> Tensor:
    return pad(values, (0, -values.shape[-1] % LANES)).contiguous()


def _planes(columns: Tensor) -> Tensor:
    """F×L×C complex as F×C×2L real, padded."""
    return _padded(torch.view_as_real(columns.mT).flatten(2)).clone()


def _real_codebook(matrix: Tensor, sequences: int) -> Tensor:
    """Φᵀ as the real matrix that takes a column's planes, 2·I·K′, to its padded 2L."""
    by_index = _padded(matrix.unflatten(1, (-1, sequences)).mT)  # L×I×K′
    return _planes(torch.stack([by_index, 1j * by_index], 1).flatten(1)[None])[0]


def _settings(layer: Any, layers: int, start: AmpState) -> list[kernels.Settings]:
    """Each layer's, with a value for each frame. A correction that the layer lacks is zero."""
    settings = {part.name: part for part in layer.modules() if isinstance(part, Setting)}
    zeros = torch.zeros(layers, len(start.y), dtype=torch.float32, device="cpu")
    tables = {name: setting.compute_table(layers, start.features).clone() for name, setting in settings.items()}
    tables.get("estimate_damping", zeros)[0] = 0  # the first layer has no estimate to keep
    weights = tables.get("neighbour_weights", zeros[..., None][..., :0])
    tables["neighbour_weights"] = weights / (2 * weights.sum(2, keepdim=True))
    tables["first_prior"] = torch.cat([start.sparsity.view(1, -1), zeros[1:]])
    return list(
        map(kernels.Settings, *(tables.get(name, zeros).contiguous().numpy() for name in kernels.Settings._fields))
    )


def _options(layer: Any, start: AmpState, real_rows: Tensor, *tolerances: float) -> kernels.Options:
    rule = layer.denoiser.rule
    by_device = isinstance(rule, DeviceRule)
    return kernels.Options(
        modulus=start.codebook.modulus or 0.0,
        length=start.y.shape[1],
        sequences=start.codebook.sequences,
        real_rows=real_rows.numpy(),
        damped_onsager=bool(layer.step.damped_onsager),
        exponent=rule.index_count(start.y) if by_device else 0,
        support_floor=FLOOR * rule.clip_support if by_device else 0.0,
        per_column=bool(layer.update.per_column),
        old_mean=bool(layer.update.old_mean),
        change_tolerance=float(tolerances[0]),
        residual_tolerance=float(tolerances[1]),
        divergence_limit=divergence_limit(torch.float32),
    )


def iterate(detector: Any, start: AmpState, layers: int) -> Detection:
    state, iterations = _loop(detector.layer, layers, start, detector.change_tolerance, detector.residual_tolerance)
    return replace(detector.decide(state, layers - 1), iterations=iterations)


@torch.no_grad()
def _loop(
    layer: Layer[AmpState], layers: int, start: AmpState, change_tolerance: float, residual_tolerance: float
) -> tuple[AmpState, Tensor]:
    """Run a `Jabid`'s layer until each frame stops. Of the final state, only x and the belief are filled in."""
    codebook, (count, length, columns), devices = start.codebook, start.y.shape, start.belief.shape[1]
    sequences, modulus = codebook.sequences, codebook.modulus
    real_rows = _padded(start.noise_var.new_ones(sequences, devices)).flatten()
    options = _options(layer, start, real_rows, change_tolerance, residual_tolerance)

    forward = _real_codebook(codebook.matrix, sequences)
    backward = (forward.T / (modulus * length if modulus else 1)).contiguous()
    squared = _padded(codebook.squared.unflatten(1, (-1, sequences)).mT).flatten(1)  # L×I·K′
    forward_var, backward_var = squared.T.contiguous(), squared + (1 - real_rows)  # padding needs a finite φ too

    x = (torch.view_as_real(start.estimate[:, 0])[..., None] * real_rows).flatten(2).contiguous()
    fresh_var = (start.variance[:, 0, :, None] * squared.sum(1)[: 1 if modulus else None]).contiguous()
    variance = x.new_empty(count, columns, 0 if modulus else len(real_rows))
    operands = x, torch.empty_like(x), _planes(start.fit), fresh_var, variance
    slots = kernels.Slots(np.arange(count), *(part.numpy() for part in operands))
    by_device, result = options.exponent > 0, torch.empty_like(x)
    belief = _padded(start.belief[:, :, 0, 0]) if by_device else x.new_ones(count, columns * len(real_rows))
    memory = kernels.Memory(
        y=_planes(start.y).numpy(),
        output_mean=_planes(start.output_mean).numpy(),
        output_var=start.output_var.expand_as(fresh_var).contiguous().numpy(),
        noise_var=start.noise_var.flatten().contiguous().numpy(),
        sparsity=start.sparsity.flatten().contiguous().numpy(),
        inflation=np.ones(count, np.float32),
        slab=torch.cat([torch.view_as_real(start.slab_mean[:, 0, 0]), start.slab_var[:, 0]], 1).double().numpy(),
        belief=belief.numpy(),
        change=np.zeros(count),
        result=result.numpy(),
        iterations=np.zeros(count, np.int64),
    )

    rows = [part.flatten(0, 1) for part in operands]
    for depth, settings in enumerate(_settings(layer, layers, start)):
        x, matched, fit, fresh_var, variance = rows
        kernels.linear_step(slots, memory, options, settings)
        torch.mm(fit, backward, out=matched)
        if not modulus:
            torch.mm(fresh_var, backward_var, out=variance)
        kernels.denoise(slots, memory, options, settings)
        last = depth == layers - 1
        if not last:
            torch.mm(x, forward, out=fit)
            if not modulus:
                torch.mm(variance, forward_var, out=fresh_var)
        live = kernels.retire(slots, memory, options, last)
        if live == 0:
            break
        if live < len(slots.frames):
            slots, rows = slots._replace(frames=slots.frames[:live]), [part[: live * columns] for part in rows]

    def entries(values: Tensor) -> Tensor:
        """F×C×(I·K′) as F×N×C."""
        return values.unflatten(2, (sequences, -1))[..., :devices].permute(0, 3, 2, 1).flatten(1, 2)

    estimate = entries(torch.complex(*result.unflatten(2, (2, -1)).unbind(2)))
    belief = belief[:, :devices, None, None] if by_device else entries(-belief.view(count, columns, -1).log())
    return replace(start, estimate=estimate, belief=belief), torch.from_numpy(memory.iterations)
