"""`unfold train`."""

from typing import Any

from unfold.training.run import train


def run(config: dict[str, Any]) -> float | None:
    """The score, which Hydra's sweepers minimise. Only the first rank has one."""
    verdict = getattr(train(config.pop("detector"), **config), "verdict", None)
    return None if verdict is None else verdict.score
