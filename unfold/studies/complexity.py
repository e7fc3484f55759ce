"""The paper's Table I, and its efficiency E_c."""

import math

from unfold.link.scenario import Scenario

ITERATIONS = 200  # T; the paper charges every iterative algorithm its maximum
NEIGHBOURS = 4  # Q

FORMULAS = {
    "section_amp": "G·T·2KILM",
    "ae": "G·T·(4KILM + 7.75·KIM + Q·KIM/2)",
    "benchmark1": "G·T·(4KILM + 8KIM)",
    "gmmv_amp": "G·T·(4KILM + 8KIM)",
    "stf": "T·(4KILC + 7.25·KIC + 1.25·KI²C + 0.75·KI²C²)",
    "somp": "G·(K_a·KILM + Σ_t (t³ + 2Lt² + 2LMt))",
}


def table_row(detector: str) -> str | None:
    """The row of Table I that counts a detector, if any does."""
    row = detector.removesuffix("_paper").removesuffix("_released")
    return row if row in FORMULAS else None


def multiplications(row: str, scenario: Scenario) -> float:
    """C_m: complex multiplications per frame, with a real one counted as a quarter."""
    length, antennas, columns, sequences = scenario.length, scenario.antennas, scenario.columns, scenario.sequences
    entries = scenario.rows * columns
    if row == "somp":
        refits = sum(t**3 + 2 * length * t**2 + 2 * length * antennas * t for t in range(1, scenario.active + 1))
        return scenario.active * entries * length + scenario.groups * refits
    per_entry = {
        "section_amp": 2 * length,
        "ae": 4 * length + 7.75 + NEIGHBOURS / 2,
        "benchmark1": 4 * length + 8,
        "gmmv_amp": 4 * length + 8,
        "stf": 4 * length + 7.25 + 1.25 * sequences + 0.75 * sequences * columns,
    }
    return ITERATIONS * entries * per_entry[row]


def efficiency(ber: float, operations: float) -> float:
    """E_c = −lg BER / lg C_m."""
    return -math.log10(ber) / math.log10(operations) if ber > 0 else math.inf
