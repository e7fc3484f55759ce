"""Fill Numba's cache, so that no later run waits for the compiler."""

import unfold

USES = (
    ("ae_structured", "large"),
    ("ae_structured", "cell_free"),
    ("ae_released", "large"),
    ("covariance_ml", "large"),
)

for name, scenario in USES:
    unfold.load_detector(name)(unfold.simulate(unfold.load_scenario(scenario), 2))
