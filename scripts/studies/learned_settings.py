"""Draw the learning curves of training runs, and the values that they learned against the layer.

Usage: python scripts/studies/learned_settings.py OUTPUT.png RUN_FOLDER ...
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold

SHOWN = ("damping", "log_odds_scale", "variance_scale", "onsager_scale", "residual_weight")

if __name__ == "__main__":
    runs = [Path(each) for each in sys.argv[2:]]
    figure = Figure(figsize=(12, 3.6 * len(runs)), layout="constrained")
    for run, (curve, scalars, vectors) in zip(runs, figure.subplots(len(runs), 3, squeeze=False), strict=True):
        name, events = run.name.partition("-")[0], EventAccumulator(str(run / "tensorboard")).Reload()
        points = events.Scalars("validation/ader")
        curve.plot([point.step for point in points], [point.value for point in points], "o-", label="ADER")
        curve.set(xlabel="step", title=f"{name} on validation frames")
        with TemporaryDirectory() as folder:
            unfold.save_detector(
                unfold.load_detector(name, checkpoint=run / "best.safetensors"), f"{folder}/values.npz"
            )
            values = dict(np.load(f"{folder}/values.npz"))
        layers = np.arange(1, len(values["damping"]) + 1)
        for key in SHOWN:
            if key in values and np.ptp(values[key]):
                scalars.plot(layers, values[key], ".-", label=key)
        if "neighbour_weights" in values:
            labels = [f"ζ{number + 1}" for number in range(values["neighbour_weights"].shape[1])]
            vectors.plot(layers[1:], values["neighbour_weights"][1:], ".-", label=labels)
        else:
            for key in ("activity_reset", "device_power_weight", "estimate_damping"):
                vectors.plot(layers, values[key], ".-", label=key)
        for axes in (scalars, vectors):
            axes.set(xlabel="layer", xticks=layers[1::2])
        for axes in (curve, scalars, vectors):
            axes.legend(fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)
    figure.savefig(sys.argv[1], dpi=110)
