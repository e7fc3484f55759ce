"""Collect garbage less often, which shortens the life of a process that imports Lightning."""

import gc

gc.set_threshold(50_000)
