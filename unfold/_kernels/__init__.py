"""Optional Numba kernels for `fast` mode on a CPU. The layers state the maths, and `table.py` lists the kernels."""

import hashlib
from pathlib import Path

TILE = 8  # devices, one in each SIMD lane


def source_digest(folder: Path = Path(__file__).parent) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()


import unfold.detectors  # noqa: E402, F401  which installs the table, whichever of the two is imported first
