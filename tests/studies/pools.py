"""Long runs of the plain programs, from which the calibration cuts its data sets.

python -m tests.studies.pools    makes them all, under runs/, and resumes
"""

import subprocess
import zlib
from functools import cache
from pathlib import Path

import numpy as np

POOL_DIRECTORY = Path("runs", "pools")
NAMES = ("trivial", "cross", "1,0", "0,1", "1,1", "1,-1", "other")
BATCH = 250

# Thresholds: square site, Jacobsen (arXiv:1507.03027); discs, Mertens and Moore (arXiv:1209.4936).
SQUARE_SITE, DISCS = 0.59274605079, 1.12808737
# {size: samples}
_CORRECT = {4: 1e7, 6: 1e7, 8: 1e7, 12: 1e6, 16: 1e6, 32: 4e5, 64: 3e5}
_WRONG = {8: 1e6, 12: 5e5, 16: 5e5, 32: 3e5, 64: 3e5}
# {name: (the program's model, its parameter, sizes)}
POOLS = {
    "square site": ("site", SQUARE_SITE, _CORRECT),
    "Q = 2": ("potts", 2, _CORRECT),
    "Q = 3": ("potts", 3, _CORRECT),
    "Q = 4": ("potts", 4, _CORRECT),
    "triangular site": ("triangular", 0.5, _CORRECT),
    "discs": ("discs", DISCS, {4: 1e7, 6: 2e6, 8: 1e6, 12: 5e5, 16: 3e5, 24: 1e5, 32: 1e5}),
    "shifted p": ("site", SQUARE_SITE + 7e-4, _WRONG),
    "spanning": ("spanning", SQUARE_SITE, dict.fromkeys(_WRONG, 200000.0)),
    "fixed number": ("fixed", 0.5, dict.fromkeys(_WRONG, 200000.0)),
    "Wolff": ("wolff", 2, {8: 2e6, 16: 1e6}),
    "poor generator": ("generator", 2, {8: 4e6, 16: 2e6}),
}


@cache
def compile_program(name):
    source = Path(__file__).parent.parent / "oracles" / f"{name}.c"
    POOL_DIRECTORY.mkdir(parents=True, exist_ok=True)
    subprocess.run(
        ["gcc", "-O3", "-march=native", source, "-lm", "-o", POOL_DIRECTORY / name], check=True
    )
    return POOL_DIRECTORY / name


@cache
def load_series(*arguments):
    """Each sample's place in NAMES, from plain_bugs.c with these arguments and a seed of theirs."""
    arguments = list(map(str, arguments))
    path = POOL_DIRECTORY / f"{'-'.join(arguments)}.npy"
    if not path.exists():
        seed = zlib.crc32(path.stem.encode())
        printed = subprocess.check_output([compile_program("plain_bugs"), *arguments, str(seed)])
        np.save(path, np.frombuffer(printed, np.uint8) - ord("0"))
    return np.load(path)


@cache
def load_pool(name, size):
    """counts[batch, outcome], in time order."""
    model, parameter, sizes = POOLS[name]
    path = POOL_DIRECTORY / f"{model}-{parameter:g}-{size}.npy"
    if not path.exists():
        arguments = (
            model,
            size,
            int(sizes[size]) // BATCH,
            BATCH,
            zlib.crc32(name.encode()),
            parameter,
        )
        printed = subprocess.check_output([compile_program("plain_models"), *map(str, arguments)])
        np.save(path, np.array(printed.split(), int).reshape(-1, len(NAMES)))
    return np.load(path)


if __name__ == "__main__":
    for name, (_, _, sizes) in POOLS.items():
        for size in sizes:
            print(name, size, load_pool(name, size).sum(axis=0), flush=True)
