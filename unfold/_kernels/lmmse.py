"""`LmmseStep.look` for the many small covariances that share their sequences, one in each SIMD lane.

Where the covariances are too few to fill the lanes, several lanes take the same one, and divide its columns.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold._kernels.cholesky import VECTORS, factor, inverse_trace, substitute, substitute_back
from unfold._kernels.simd import LANES, as_floats, helper, kernel, lanes, load, maximum, scratch, stage, store
from unfold._kernels.tiles import LaneArray, arrays, multiply
from unfold.detectors.structured.lmmse import Look

TILES = 2  # whose covariances are built together, from the same products of Φ's rows
ENTRIES = 2  # of one row of Σ, likewise


class Inputs(NamedTuple):
    """A covariance has S = Q/Q′ slots of A columns each."""

    rows: Any  # (F or 1)×N×2L, with real and imaginary parts in turn
    y: Any  # F×A×Q×L complex
    mean: Any  # m: F×2A×Q×N
    prior: Any  # γ: F×Q′×N
    noise: Any  # F×Q′


class Work(NamedTuple):
    columns: np.ndarray  # the rows transposed: 2L×N, padded to whole lanes
    products: np.ndarray  # one row of Φ times the conjugates of others: 2·ENTRIES×N
    prior: LaneArray  # N×TILES
    sums: LaneArray  # their sums under γ: 2·ENTRIES×TILES
    matrices: LaneArray  # Σ, and then T: TILES×(L + VECTORS)×L×2
    pivots: LaneArray  # L
    vectors: LaneArray  # L×VECTORS×2
    norms: LaneArray  # VECTORS
    spread: LaneArray  # 1/s: N
    planes: LaneArray  # the real and imaginary parts of up to VECTORS columns of m, and then of r: N×2V
    matched: LaneArray  # those of ΦᴴΣ⁻¹e: N×2V
    parts: LaneArray  # real products on the way to Φm, and then from Σ⁻¹e: 2L×2V
    numbers: LaneArray  # σ² and tr Σ⁻¹


def look(step: Any, rows: Tensor, y: Tensor, mean: Tensor, prior: Tensor, noise: Tensor, loading: float) -> Look:
    (count, width, slots, _), sequences = y.shape, rows.shape[1]
    mean, prior = mean.reshape(count, 2 * width, slots, sequences), prior.expand(count, -1, sequences)
    found = Look(mean.new_empty(mean.shape), prior.new_empty(prior.shape), *noise.new_zeros(2, *noise.shape))
    inputs = Inputs(torch.view_as_real(rows).flatten(2), y.resolve_conj(), mean, prior, noise)
    _look(*arrays(inputs, found), loading)
    return found


@kernel
def _look(inputs: Inputs, found: Look, loading: float) -> None:
    (count, covariances, sequences), (_, width, slots, length) = inputs.prior.shape, inputs.y.shape
    sharing, columns = count // len(inputs.rows) * covariances, width * slots // covariances
    each = -(-columns // max(1, LANES // sharing))  # columns for one lane
    parts, at_once = -(-columns // each), min(VECTORS, each)
    work = Work(
        columns=np.zeros((2 * length, sequences + -sequences % LANES), np.float32),
        products=np.zeros((2 * ENTRIES, sequences + -sequences % LANES), np.float32),
        prior=scratch(sequences, TILES),
        sums=scratch(2 * ENTRIES, TILES),
        matrices=scratch(TILES, length + VECTORS, length, 2),
        pivots=scratch(length),
        vectors=scratch(length, VECTORS, 2),
        norms=scratch(VECTORS),
        spread=scratch(sequences),
        planes=scratch(sequences, 2 * at_once),
        matched=scratch(sequences, 2 * at_once),
        parts=scratch(2 * length, 2 * at_once),
        numbers=scratch(2),
    )
    jobs = np.empty((TILES, LANES, 4), np.int64)  # each lane's frame, covariance, first column and number of columns
    for book in range(len(inputs.rows)):
        rows = inputs.rows[book]
        for i in range(2 * length):
            for n in range(sequences):
                work.columns[i, n] = rows[n, i]
        for first in range(0, sharing * parts, TILES * LANES):
            for lane in range(TILES * LANES):
                which, part = divmod(min(first + lane, sharing * parts - 1), parts)
                job = jobs[lane // LANES, lane % LANES]
                job[0], job[1] = divmod(book * sharing + which, covariances)
                job[2], job[3] = part * each, min(each, columns - part * each) * (first + lane < sharing * parts)
            _build(inputs.prior, jobs, work)
            for tile in range(TILES):
                if jobs[tile, 0, 3]:
                    _weigh(inputs.noise, rows, jobs[tile], tile, loading, work, found)
                    for column in range(0, each, at_once):
                        _filter(inputs, rows, jobs[tile], work.matrices[tile], column, work, found)


@stage
def _build(prior: np.ndarray, jobs: np.ndarray, work: Work) -> None:
    """The lower triangle of Φ·diag(γ)·Φᴴ."""
    columns, products, numbers = work.columns, work.products, as_floats(work.prior)
    for tile in range(TILES):
        for lane in range(LANES):
            source = prior[jobs[tile, lane, 0], jobs[tile, lane, 1]]
            for n in range(len(source)):
                numbers[n, tile, lane] = source[n]
    for i in range(len(work.pivots)):
        for first in range(0, i + 1, ENTRIES):
            for entry in range(ENTRIES):
                j = min(first + entry, i)
                for n in range(0, columns.shape[1], LANES):
                    a, b = load(columns, (2 * i, n)), load(columns, (2 * i + 1, n))
                    c, d = load(columns, (2 * j, n)), load(columns, (2 * j + 1, n))
                    store(products, (2 * entry, n), a * c + b * d)
                    store(products, (2 * entry + 1, n), b * c - a * d)
            multiply(products, work.prior, work.sums)
            for tile in range(TILES):
                for entry in range(min(ENTRIES, i + 1 - first)):
                    work.matrices[tile, i, first + entry, 0] = work.sums[2 * entry, tile]
                    work.matrices[tile, i, first + entry, 1] = work.sums[2 * entry + 1, tile]


@stage
def _weigh(
    noise: np.ndarray, rows: np.ndarray, jobs: np.ndarray, tile: int, loading: float, work: Work, found: Look
) -> None:
    """Add σ²I and factor Σ. Then s_n = ‖T⁻¹φ_n‖², φ_n = 1/s_n − γ_n, and tr Σ⁻¹."""
    matrix, vectors, numbers, sequences = work.matrices[tile], work.vectors, as_floats(work.numbers), len(rows)
    for lane in range(LANES):
        numbers[0, lane] = noise[jobs[lane, 0], jobs[lane, 1]]
    floor = work.numbers[0]
    for i in range(len(vectors)):
        matrix[i, i, 0] += floor
    factor(matrix, work.pivots)
    for first in range(0, sequences, VECTORS):
        for column in range(VECTORS):
            row = rows[min(first + column, sequences - 1)]
            for i in range(len(vectors)):
                vectors[i, column, 0], vectors[i, column, 1] = lanes(row[2 * i]), lanes(row[2 * i + 1])
        substitute(matrix, work.pivots, vectors, work.norms, 0)
        for n in range(first, min(first + VECTORS, sequences)):
            work.spread[n] = 1.0 / maximum(work.norms[n - first], loading / floor)
            work.matched[n, 0] = maximum(work.spread[n] - work.prior[n, tile], floor)
    work.numbers[1], variance = inverse_trace(matrix, work.pivots, vectors, work.norms), as_floats(work.matched)
    for lane in range(LANES):
        found.trace[jobs[lane, 0], jobs[lane, 1]], target = (
            numbers[1, lane],
            found.variance[jobs[lane, 0], jobs[lane, 1]],
        )
        for n in range(sequences):
            target[n] = variance[n, 0, lane]


@helper
def _place(job: np.ndarray, column: int, inputs: Inputs) -> tuple[int, int, int]:
    """The frame, a and q of one of a lane's columns, or of its last if it has fewer."""
    slot, a = divmod(job[2] + max(0, min(column, job[3] - 1)), inputs.y.shape[1])
    return job[0], a, job[1] * (inputs.y.shape[2] // inputs.prior.shape[1]) + slot


@stage
def _filter(
    inputs: Inputs, rows: np.ndarray, jobs: np.ndarray, matrix: LaneArray, first: int, work: Work, found: Look
) -> None:
    """r = m + ΦᴴΣ⁻¹(y − Φm)/s, for the columns of each lane from `first`."""
    planes, parts, vectors, count = work.planes, work.parts, work.vectors, work.planes.shape[1] // 2
    plane_numbers, vector_numbers = as_floats(planes), as_floats(vectors)
    for column in range(count):
        for lane in range(LANES):
            frame, a, q = _place(jobs[lane], first + column, inputs)
            real, imaginary, y = inputs.mean[frame, 2 * a, q], inputs.mean[frame, 2 * a + 1, q], inputs.y[frame, a, q]
            for n in range(len(planes)):
                plane_numbers[n, 2 * column, lane], plane_numbers[n, 2 * column + 1, lane] = real[n], imaginary[n]
            for i in range(len(y)):
                vector_numbers[i, column, 0, lane], vector_numbers[i, column, 1, lane] = y[i].real, y[i].imag
    multiply(work.columns, planes, parts)
    for i in range(len(vectors)):
        for column in range(count):
            vectors[i, column, 0] -= parts[2 * i, 2 * column] - parts[2 * i + 1, 2 * column + 1]
            vectors[i, column, 1] -= parts[2 * i, 2 * column + 1] + parts[2 * i + 1, 2 * column]

    substitute(matrix, work.pivots, vectors, work.norms, 0)
    for column in range(count):
        work.norms[column] = substitute_back(matrix, work.pivots, vectors, column)
        for i in range(len(vectors)):
            parts[2 * i, 2 * column], parts[2 * i, 2 * column + 1] = vectors[i, column, 0], vectors[i, column, 1]
            parts[2 * i + 1, 2 * column], parts[2 * i + 1, 2 * column + 1] = (
                vectors[i, column, 1],
                0.0 - vectors[i, column, 0],
            )
    multiply(rows, parts, work.matched)
    for n in range(len(planes)):
        for column in range(2 * count):
            planes[n, column] += work.matched[n, column] * work.spread[n]

    energy, all_columns = as_floats(work.norms), inputs.y[0].size // len(vectors) // inputs.prior.shape[1]
    for lane in range(LANES):
        for column in range(min(count, jobs[lane, 3] - first)):
            frame, a, q = _place(jobs[lane], first + column, inputs)
            found.energy[frame, jobs[lane, 1]] += energy[column, lane] / all_columns
            real, imaginary = found.mean[frame, 2 * a, q], found.mean[frame, 2 * a + 1, q]
            for n in range(len(planes)):
                real[n], imaginary[n] = plane_numbers[n, 2 * column, lane], plane_numbers[n, 2 * column + 1, lane]
