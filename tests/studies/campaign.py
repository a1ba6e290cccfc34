"""The runs behind docs/results.md. Each is stored, so that the study resumes where it stopped."""

from fktheory import verify
from fktheory.verify.paper.simulations import TORI as SQUARE_TORI
from fktheory.verify.transfer_matrix.loop_limits import SHAPES

SEED = 2001
CORE_MINUTES = 180

# {width: millions of sweeps}
_SMALL_SIZES = {6: 20, 8: 20, 12: 20, 16: 20, 24: 16, 32: 28, 48: 28}
Q3_SCHEDULE = {
    "i": _SMALL_SIZES | {64: 30, 96: 28, 128: 22},
    "2i": _SMALL_SIZES | {64: 22, 96: 14, 128: 11},
    "1/2+i": _SMALL_SIZES | {64: 30, 96: 28, 128: 22},
}
Q4_SCHEDULE = {8: 4, 16: 8, 32: 12, 64: 8, 128: 4.8, 256: 1.6}
# Further runs at τ = 1/2 + i, on the next seed.
SECOND_SEED_SCHEDULE = {128: 4.8, 256: 3.2}
LOOP_SCHEDULE = {6: 12, 12: 12, 24: 12, 48: 2}


def _sample_sizes(run_directory, torus, lengths, rng=SEED, **model):
    return [
        verify.sample(
            torus(L), sweeps=round(millions * 1e6), rng=rng, run=run_directory / f"{L}", **model
        )
        for L, millions in lengths.items()
    ]


def run_campaign(run_directory):
    """{study: {torus or Q: [run of each size]}}"""
    squares = list(enumerate(SQUARE_TORI.items()))
    four = {
        tau: _sample_sizes(run_directory / f"four{n}", torus, Q4_SCHEDULE, Q=4)
        for n, (tau, torus) in squares
    }
    four["1/2+i"] += _sample_sizes(
        run_directory / "again", SQUARE_TORI["1/2+i"], SECOND_SEED_SCHEDULE, SEED + 1, Q=4
    )
    return {
        "Q = 3": {
            tau: _sample_sizes(run_directory / f"three{n}", torus, Q3_SCHEDULE[tau], Q=3)
            for n, (tau, torus) in squares
        },
        "Loop model, in the figure": {
            "exp(iπ/3)": _sample_sizes(
                run_directory / "loop0", SHAPES["exp(i*pi/3)"], LOOP_SCHEDULE, Q=4, model="loop"
            )
        },
        "Q = 4": four,
    }
