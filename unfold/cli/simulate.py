"""`unfold simulate`."""

from pathlib import Path
from typing import Any

from unfold.data.simulation import simulate_to_file
from unfold.link.scenario import Scenario


def run(config: dict[str, Any]) -> None:
    scenario, count, output = Scenario.from_settings(config["scenario"]), config["frames"], Path(config["output"])
    simulate_to_file(scenario, count, config["seed"], config["split"], output, config["signal"])
    print(f"Wrote {count} frames of {scenario.name} to {output}")
