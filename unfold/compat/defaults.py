"""The options and weights that earlier releases lacked, and what stands for each in their files."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from unfold.link.scenario import Scenario

# The keys that the first release lacks, each with the value that behaves as it did. At that value a key is left out
# of every name, so that adding a key orphans no stored run.
ADDED_TO_DETECTORS = {
    "rounds": 0,
    "array": None,
    "array_rows": None,
    "design": None,
    "limits": None,
    "interference": False,
}
_UNSET = ["iq", "iq_axis", "iq_phi", "gains", "Y_imag", "Phi_imag", "X_imag", "top", "learn_codebook", "module"]
_UNSET += ["stages", "scheduler", "evolution", "source", "guard", "delay", "offset", "layer"]
ADDED: list[tuple[str, Any]] = [
    *((field.name, field.default) for field in fields(Scenario) if field.default is not MISSING),
    *ADDED_TO_DETECTORS.items(),
    *((key, None) for key in _UNSET),
    *((key, False) for key in ("upgrade", "layerwise", "calibrate", "adapt", "by_layer")),
    *((key, []) for key in ("impairments", "freeze", "callbacks")),
    ("cure", True),
    ("calibrate_learned", 0),
    ("codebook_rate", 0.02),
    ("soft_errors", 0),
    ("profile", "paper"),
]
# The training defaults up to release 0.4, under which its stored runs go on.
FORMER_RECIPE = {
    "evolution": None,
    "learning_rate": 0.03,
    "nmse": 1.0,
    "activity": 20.0,
    "soft_errors": 0,
    "batches": 12,
}
FORMER_MIX = [{"length": {"scale": [0.85, 1.4]}, "snr_db": {"shift": [-4, 4]}}]


def migrated(stored: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Options that were added after a checkpoint was written get their old behaviour, not their new default."""
    config = {key: value for key, value in ADDED_TO_DETECTORS.items() if key in defaults} | dict(stored)
    return config | ({"design": config["design"] or (2 if config["rounds"] else 1)} if "design" in defaults else {})


def lacks_weight(record: Mapping[str, Any], name: str) -> bool:
    """Whether a checkpoint is older than this weight, whose initial value is then neutral."""
    return record["version"] == 1 and ("_hints" in name or "calibration." in name)
