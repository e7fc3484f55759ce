"""`unfold adapt`."""

from pathlib import Path
from typing import Any

from unfold.adaptation import adapt
from unfold.catalogue import configure_detector, save_detector
from unfold.io.atomic import refuse_overwrite
from unfold.io.frame_file import FileOptions
from unfold.io.writers import check_format


def run(config: dict[str, Any]) -> None:
    output, options = Path(config["output"]), vars(FileOptions.of(config))
    check_format(output, [".safetensors"])
    refuse_overwrite(output, [config["input"], config["checkpoint"]])
    detector = configure_detector(config["detector"], "fast", config["checkpoint"])
    save_detector(adapt(detector, Path(str(config["input"])), config["frames"], **options), output)
    print(f"Wrote {output}. Use it with detector={config['detector']['name']} checkpoint={output}")
