"""`unfold evaluate`."""

from pathlib import Path
from typing import Any

from unfold.errors import require
from unfold.evaluation.compare import evaluate
from unfold.link.scenario import Scenario


def run(config: dict[str, Any]) -> None:
    key, values, scenario, file, _ = map(config.pop, ("sweep", "values", "scenario", "input", "command"))
    require(key is not None or values is None, "values needs sweep=KEY")
    config |= {"sweep": None if key is None else {key: values}, "output": config["output"] or "results/evaluate-{hash}"}
    results = evaluate(data=Path(str(file)) if file else Scenario.from_settings(scenario), **config)
    if results.rows:
        print(f"{results}\nWrote results.csv, results.png, results.pdf, roc.csv and roc.png in\n{results.folder}")
    else:
        print(f"Shard {config['shard']} of {config['shards']} is in {results.folder}. When all are, add merge=true.")
