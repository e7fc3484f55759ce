"""Everything in an AMP layer but its matrix products.

Each function mirrors a class of `unfold.detectors.amp`. One frame's X is C×2×I×K′ float32: real and imaginary planes
for each column, with the devices padded to K′, a whole number of lanes. At constant modulus the variances V and φ are
one number for each column, and their products are sums.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from unfold._kernels.simd import LANES, exp, helper, kernel, lanes, load, log, maximum, minimum, store, total
from unfold.detectors.amp.parts import MIN_RELATIVE_POWER

FLOOR = 1e-20
TINY = 1e-30


class Slots(NamedTuple):
    """The operands of the matrix products. Each frame in work has a slot, and `frames` holds its number."""

    frames: np.ndarray
    x: np.ndarray  # C×2·I·K′
    matched: np.ndarray  # Φᴴ times the weighted residual, and then r: the same
    fit: np.ndarray  # Φx, and then the weighted residual: C×2L, padded
    fresh_var: np.ndarray  # V′, and then 1/(σ²+V⁺): C×L, or C×1 at constant modulus
    variance: np.ndarray  # 1/φ, then φ, then v: C×I·K′; unused at constant modulus


class Memory(NamedTuple):
    """The rest of the state, by the frame's own number."""

    y: np.ndarray  # like `fit`
    output_mean: np.ndarray  # Z: the same
    output_var: np.ndarray  # V: like `fresh_var`
    noise_var: np.ndarray
    sparsity: np.ndarray  # ρ₀
    inflation: np.ndarray  # ℓ^w, which `output_var` does not hold yet
    slab: np.ndarray  # Re μ, Im μ and τ
    belief: np.ndarray  # λ, K′; or (1−π)/π, C·I·K′
    change: np.ndarray  # ‖Δx‖²/‖x_old‖²
    result: np.ndarray  # the final x
    iterations: np.ndarray


class Options(NamedTuple):
    """What is the same in every layer."""

    modulus: float  # |Φ|², or 0 if it is not constant
    length: int
    sequences: int
    real_rows: np.ndarray  # I·K′: 1 for a sequence, and 0 for padding
    damped_onsager: bool
    exponent: int  # of the device rule, or 0 for the neighbour rule
    support_floor: float
    per_column: bool
    old_mean: bool
    change_tolerance: float
    residual_tolerance: float
    divergence_limit: float


class Settings(NamedTuple):
    """One layer's, by the frame's own number."""

    damping: np.ndarray
    onsager_scale: np.ndarray
    variance_scale: np.ndarray
    log_odds_scale: np.ndarray
    residual_weight: np.ndarray
    slab_offset: np.ndarray
    estimate_damping: np.ndarray
    log_odds_offset: np.ndarray
    activity_reset: np.ndarray
    device_power_weight: np.ndarray
    window_weight: np.ndarray
    row_weight: np.ndarray
    neighbour_weights: np.ndarray  # ζ/(2Σζ)
    first_prior: np.ndarray  # ρ₀ in the first layer, and 0 after it


@kernel
def linear_step(slots: Slots, memory: Memory, options: Options, settings: Settings) -> None:
    """`AmpStep` up to Z⁺ and V⁺. Replaces Φx with Y − Z⁺, over σ²+V⁺ unless the modulus is constant."""
    y, fit, output_mean = memory.y, slots.fit, memory.output_mean
    onsager, weight = np.zeros(y.shape[2], np.float32), np.ones(y.shape[2], np.float32)
    for slot, frame in enumerate(slots.frames):
        noise, level = memory.noise_var[frame], 0.0
        keep, renew, scale = (
            settings.damping[frame],
            np.float32(1) - settings.damping[frame],
            settings.onsager_scale[frame],
        )
        for column in range(y.shape[1]):
            for at in range(memory.output_var.shape[2]):
                old, fresh = memory.output_var[frame, column, at], slots.fresh_var[slot, column, at]
                old += (memory.inflation[frame] - 1) * (noise + old)
                new = memory.output_var[frame, column, at] = keep * old + renew * fresh
                onsager[2 * at] = scale * (new if options.damped_onsager else fresh) / (noise + old)
                onsager[2 * at + 1] = onsager[2 * at]
                if not options.modulus:
                    weight[2 * at] = weight[2 * at + 1] = slots.fresh_var[slot, column, at] = 1 / (noise + new)
            own, slotted = (frame * y.shape[1] + column) * y.shape[2], (slot * y.shape[1] + column) * y.shape[2]
            energy = lanes(0)
            for at in range(0, y.shape[2], LANES):
                factor = lanes(onsager[0]) if options.modulus else load(onsager, at)
                seen, mean = load(y, own + at), load(output_mean, own + at)
                mean = keep * mean + renew * (load(fit, slotted + at) - factor * (seen - mean))
                store(output_mean, own + at, mean)
                store(fit, slotted + at, (seen - mean) * load(weight, at))
                energy += (seen - mean) * (seen - mean) * load(weight, at)
            level += total(energy) / (noise + memory.output_var[frame, column, 0] if options.modulus else 1.0)
        level = max(level / (y.shape[1] * options.length), 1.0)
        memory.inflation[frame] = level ** settings.residual_weight[frame]


@helper
def _ratio_terms(noise: Any, slab_var: Any, scale: Any) -> tuple[Any, Any, Any]:
    """β·ln(φ/(φ+τ)), β/φ and β/(φ+τ)."""
    wide = 1.0 / (noise + slab_var)
    return scale * log(maximum(noise * wide, 1e-37)), scale / noise, scale * wide


@helper
def _complete_observation(x: np.ndarray, r: np.ndarray, noise: np.ndarray, variance_scale: float) -> None:
    """Complete `r` and, if `noise` has one for each entry, φ."""
    rows, by_entry = x.shape[1] // 2, noise.shape[1] > 1
    for column in range(len(noise)):
        step = lanes(1)
        for row in range(0, rows, LANES):
            if by_entry:
                step = 1.0 / load(noise, column * rows + row)
                store(noise, column * rows + row, step * variance_scale)
            for at in (2 * column * rows + row, (2 * column + 1) * rows + row):
                store(r, at, load(x, at) + step * load(r, at))


@helper
def _load_energy(r: np.ndarray, noise: np.ndarray, column: int, row: int) -> tuple[Any, Any]:
    """|r|² and φ."""
    rows = r.shape[1] // 2
    real, imaginary = load(r, 2 * column * rows + row), load(r, (2 * column + 1) * rows + row)
    phi = load(noise, column * rows + row) if noise.shape[1] > 1 else lanes(noise[column, 0])
    return real * real + imaginary * imaginary, phi


@helper
def _device_slab_vars(
    r: np.ndarray, noise: np.ndarray, slab_var: float, weight: float, sequences: int, out: Any
) -> None:
    """`SpikeAndSlab._compute_slab_var`, for each of the I·K′ rows."""
    columns, rows = len(noise), len(out)
    devices, expected = rows // sequences, lanes(slab_var / sequences)
    for device in range(0, devices, LANES):
        mean = lanes(0)
        for column in range(columns):
            for row in range(device, rows, devices):
                energy, phi = _load_energy(r, noise, column, row)
                mean += energy / (phi + expected)
        own = slab_var * exp(weight * log(maximum(mean * (1 / (columns * sequences)), MIN_RELATIVE_POWER)))
        for row in range(device, rows, devices):
            store(out, row, own)


@helper
def _log_ratios(
    r: np.ndarray,
    noise: np.ndarray,
    slab: np.ndarray,
    slab_vars: np.ndarray,
    scale: float,
    bias: float,
    out: np.ndarray,
) -> None:
    """Write β𝓛 + b to `out`, as in `SpikeAndSlab`. `slab_vars` is empty if all devices share τ."""
    rows, by_device = out.shape[1], len(slab_vars) > 0
    varies = by_device or noise.shape[1] > 1
    centre_re, centre_im, slab_var = lanes(slab[0]), lanes(slab[1]), lanes(slab[2])
    for column in range(len(noise)):
        offset, narrow, wide = _ratio_terms(lanes(noise[column, 0]), slab_var, lanes(scale))
        for row in range(0, rows, LANES):
            energy, phi = _load_energy(r, noise, column, row)
            if varies:
                offset, narrow, wide = _ratio_terms(phi, load(slab_vars, row) if by_device else slab_var, lanes(scale))
            at = 2 * column * rows + row
            off_re, off_im = load(r, at) - centre_re, load(r, at + rows) - centre_im
            distance = off_re * off_re + off_im * off_im
            store(out, column * rows + row, offset + narrow * energy - wide * distance + bias)


@helper
def _add_local_power(
    r: np.ndarray, noise: np.ndarray, window_weight: float, row_weight: float, ring: np.ndarray, ratio: np.ndarray
) -> None:
    """Add the terms of `SpikeAndSlab`'s `window_weight` and `row_weight` to `ratio`."""
    columns, rows = ratio.shape
    for row in range(0, rows, LANES):
        mean = lanes(0)
        for column in range(columns):
            energy, phi = _load_energy(r, noise, column, row)
            store(ring, (column + 1) * LANES, energy / phi)
            mean += energy / phi
        store(ring, 0, load(ring, columns * LANES))  # wrap around at both ends
        store(ring, (columns + 1) * LANES, load(ring, LANES))
        row_term = row_weight * log(0.5 + mean * (0.5 / columns))
        for column in range(columns):
            centre, at = (column + 1) * LANES, column * rows + row
            window = 2.0 * load(ring, centre) + load(ring, centre - LANES) + load(ring, centre + LANES)
            store(ratio, at, load(ratio, at) + row_term + window_weight * log(0.5 + 0.125 * window))


@helper
def _reset_activity(activity: np.ndarray, sparsity: float, weight: float) -> None:
    """λ ← λ·(ρ₀/λ)^w."""
    for device in range(0, len(activity), LANES):
        prior = maximum(load(activity, device), FLOOR)
        store(activity, device, minimum(prior * exp(weight * (math.log(sparsity) - log(prior))), 1.0))


@helper
def _device_rule(ratio: np.ndarray, activity: np.ndarray, exponent: int, floor: float, sums: np.ndarray) -> None:
    """`DeviceRule` in the log domain: turns `ratio` into π in place, and updates λ."""
    columns, rows, devices = ratio.shape[0], ratio.shape[1], len(activity)
    sequences = rows // devices
    run = max(1, int(120 / math.log2(sequences)))  # each normalised S is at most I, so this many multiply in float32
    evidence, product = sums[0], sums[1]
    evidence[:] = -exponent * math.log(sequences)
    product[:] = 1
    for column in range(columns):
        for device in range(0, devices, LANES):
            at = column * rows + device
            peak = load(ratio, at)
            if sequences == 2:  # one weight is exactly 1, which saves an exponential
                other = load(ratio, at + devices)
                lesser = exp(minimum(peak, other) - maximum(peak, other))
                first_wins = minimum(maximum((peak - other) * 1e30, 0.0), 1.0)
                weights = 1.0 + lesser
                share = 1.0 / weights
                store(ratio, at, maximum(first_wins, lesser) * share)
                store(ratio, at + devices, maximum(1.0 - first_wins, lesser) * share)
                peak = maximum(peak, other)
            else:
                for row in range(at + devices, at + rows, devices):
                    peak = maximum(peak, load(ratio, row))
                weights = lanes(0)
                for row in range(at, at + rows, devices):
                    weight = exp(load(ratio, row) - peak)
                    store(ratio, row, weight)
                    weights += weight
                share = 1.0 / weights
                for row in range(at, at + rows, devices):
                    store(ratio, row, load(ratio, row) * share)
            store(evidence, device, load(evidence, device) + peak)
            store(product, device, load(product, device) * weights)
        if (column + 1) % run == 0 or column == columns - 1:
            for device in range(devices):
                evidence[device] += math.log(product[device])
                product[device] = 1
    for device in range(0, devices, LANES):
        prior = load(activity, device)
        active = prior / (prior + (1.0 - prior) * exp(0.0 - load(evidence, device)))
        mean = lanes(0)
        for column in range(columns):
            odds = lanes(0)
            for row in range(column * rows + device, (column + 1) * rows, devices):
                support = maximum(active * load(ratio, row), floor)
                store(ratio, row, support)
                odds += support / maximum(1.0 - support, 1e-18)
            mean += odds / (1.0 + odds)
        store(activity, device, minimum(maximum(mean * (1 / columns), FLOOR), 1.0))


@helper
def _neighbour_rule(ratio: np.ndarray, against: np.ndarray, weights: np.ndarray, prior: float, old: np.ndarray) -> None:
    """`NeighbourRule`: turns `ratio` into π in place, and updates `against`, which is (1−π)/π.

    A positive `prior` is ρ₀, for the first layer. No weights means the row mean.
    """
    columns, rows, reach = ratio.shape[0], ratio.shape[1], len(weights)
    for row in range(0, rows, LANES):
        mean = lanes(0)
        for column in range(columns):
            support = 1.0 / (1.0 + load(against, column * rows + row))
            store(old, (reach + column) * LANES, support)
            mean += support
        for step in range(reach):  # wrap around at both ends
            store(old, (reach - 1 - step) * LANES, load(old, (reach + columns - 1 - step) * LANES))
            store(old, (reach + columns + step) * LANES, load(old, (reach + step) * LANES))
        flat = lanes(prior) if prior > 0 else mean * (0.0 if reach else 1 / columns)
        for column in range(columns):
            smooth, centre = flat, (reach + column) * LANES
            for step in range(1, 1 if prior > 0 else reach + 1):
                smooth += weights[step - 1] * (load(old, centre - step * LANES) + load(old, centre + step * LANES))
            at = column * rows + row
            odds = maximum(1.0 - smooth, TINY) / maximum(smooth, TINY) * exp(0.0 - load(ratio, at))
            odds = minimum(maximum(odds, 1e-37), 1e37)
            store(against, at, odds)
            store(ratio, at, 1.0 / (1.0 + odds))


@helper
def _moments(
    x: np.ndarray,
    r: np.ndarray,
    support: np.ndarray,
    noise: np.ndarray,
    slab: np.ndarray,
    slab_vars: np.ndarray,
    options: Options,
    keep: Any,
) -> Any:
    """`EmUpdate`: the new x and slab. Replaces φ with v, or with each column's Σv. Returns ‖Δx‖²/‖x_old‖²."""
    (columns, rows), by_entry, real_rows = support.shape, noise.shape[1] > 1, options.real_rows
    slab_re, slab_im, slab_var = lanes(slab[0]), lanes(slab[1]), lanes(slab[2])
    by_device, change, size = len(slab_vars) > 0, lanes(0), lanes(0)
    mass, first_re, first_im, second = 0.0, 0.0, 0.0, 0.0
    for column in range(columns):
        phi = lanes(noise[column, 0])
        gain = slab_var / (phi + slab_var)
        base_re, base_im, posterior_var = (1.0 - gain) * slab_re, (1.0 - gain) * slab_im, gain * phi
        weights, sum_re, sum_im, energy, spread = lanes(0), lanes(0), lanes(0), lanes(0), lanes(0)
        for row in range(0, rows, LANES):
            if by_entry or by_device:
                phi = load(noise, column * rows + row) if by_entry else phi
                slab_var = load(slab_vars, row) if by_device else slab_var
                gain = slab_var / (phi + slab_var)
                base_re, base_im, posterior_var = (1.0 - gain) * slab_re, (1.0 - gain) * slab_im, gain * phi
            at = 2 * column * rows + row
            weight = load(support, column * rows + row) * load(real_rows, row)
            mean_re, mean_im = base_re + gain * load(r, at), base_im + gain * load(r, at + rows)
            new_re, new_im, old_re, old_im = weight * mean_re, weight * mean_im, load(x, at), load(x, at + rows)
            kept_re, kept_im = new_re + keep * (old_re - new_re), new_im + keep * (old_im - new_im)
            store(x, at, kept_re)
            store(x, at + rows, kept_im)
            size += old_re * old_re + old_im * old_im
            change += (kept_re - old_re) * (kept_re - old_re) + (kept_im - old_im) * (kept_im - old_im)
            moment = new_re * mean_re + new_im * mean_im
            variance = (1.0 - weight) * moment + weight * posterior_var
            if by_entry:
                store(noise, column * rows + row, variance)
            weights += weight
            sum_re += new_re
            sum_im += new_im
            energy += moment + weight * posterior_var
            spread += variance
        if not by_entry:
            noise[column, 0] = total(spread)
        count = total(weights)
        norm = 1 / max(count, 1e-19) if options.per_column else 1.0
        mass += count * norm
        first_re += total(sum_re) * norm
        first_im += total(sum_im) * norm
        second += total(energy) * norm
    norm = 1 / columns if options.per_column else 1 / max(mass, 1e-19)
    centre_re, centre_im = (slab[0], slab[1]) if options.old_mean else (first_re * norm, first_im * norm)
    scatter = second - 2 * (centre_re * first_re + centre_im * first_im) + (centre_re**2 + centre_im**2) * mass
    slab[0], slab[1], slab[2] = first_re * norm, first_im * norm, max(scatter * norm, 1e-18)
    return total(change) / total(size)


@kernel
def denoise(slots: Slots, memory: Memory, options: Options, settings: Settings) -> None:
    """The denoiser and the EM step."""
    columns, rows, belief = slots.x.shape[1], len(options.real_rows), memory.belief
    support = np.empty((columns, rows), np.float32)
    sums = np.empty((2, belief.shape[1] if options.exponent else 0), np.float32)
    ring = np.empty((columns + 2 * max(settings.neighbour_weights.shape[1], 1), LANES), np.float32)
    device_vars = np.empty(rows, np.float32)
    for slot, frame in enumerate(slots.frames):
        x, r, slab = slots.x[slot], slots.matched[slot], memory.slab[frame]
        variance_scale = np.float32(settings.variance_scale[frame] * memory.inflation[frame])
        noise = slots.fresh_var[slot] if options.modulus else slots.variance[slot]
        for column in range(columns if options.modulus else 0):
            received = memory.noise_var[frame] + memory.output_var[frame, column, 0]
            noise[column, 0] = variance_scale * received / (options.modulus * options.length)
        _complete_observation(x, r, noise, variance_scale)
        slab_vars = device_vars[: rows if settings.device_power_weight[frame] else 0]
        if len(slab_vars):
            _device_slab_vars(r, noise, slab[2], settings.device_power_weight[frame], options.sequences, slab_vars)
        _log_ratios(r, noise, slab, slab_vars, settings.log_odds_scale[frame], settings.log_odds_offset[frame], support)
        if settings.window_weight[frame] or settings.row_weight[frame]:
            _add_local_power(r, noise, settings.window_weight[frame], settings.row_weight[frame], ring, support)
        if options.exponent:
            if settings.activity_reset[frame]:
                _reset_activity(belief[frame], memory.sparsity[frame], settings.activity_reset[frame])
            _device_rule(support, belief[frame], options.exponent, options.support_floor, sums)
        else:
            _neighbour_rule(
                support, belief[frame], settings.neighbour_weights[frame], settings.first_prior[frame], ring
            )
        keep = lanes(settings.estimate_damping[frame])
        memory.change[frame] = _moments(x, r, support, noise, slab, slab_vars, options, keep)
        slab[2] += settings.slab_offset[frame] * memory.noise_var[frame]
        for column in range(columns if options.modulus else 0):
            noise[column, 0] *= options.modulus


@kernel
def retire(slots: Slots, memory: Memory, options: Options, last: bool) -> int:
    """`Jabid.finished`: move finished frames' x to the result, fill their slots from the end, and count those left."""
    live = len(slots.frames)
    for slot in range(live - 1, -1, -1):
        frame = slots.frames[slot]
        memory.iterations[frame] += 1
        seen, fitted, error, energy = memory.y[frame], slots.fit[slot], lanes(0), lanes(0)
        for at in range(0, seen.size, LANES):
            value = load(seen, at)
            error += (value - load(fitted, at)) * (value - load(fitted, at))
            energy += value * value
        residual = total(error) / total(energy)
        converged = memory.change[frame] < options.change_tolerance or residual < options.residual_tolerance
        if last or converged or options.divergence_limit < residual < np.inf:
            live -= 1
            _copy(slots.x[slot], memory.result[frame])
            _copy(slots.x[live], slots.x[slot])
            _copy(slots.fit[live], slots.fit[slot])
            for column in range(slots.fresh_var.shape[1]):
                for at in range(slots.fresh_var.shape[2]):
                    slots.fresh_var[slot, column, at] = slots.fresh_var[live, column, at]
            slots.frames[slot] = slots.frames[live]
    return live


@helper
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for at in range(0, source.size, LANES):
        store(target, at, load(source, at))
