"""The errors of a series beside pyerrors, and reweighting beside pymbar. Times are CPU times."""

import logging
import signal
import sys
import time
import tracemalloc
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.signal import lfilter

from fktheory.verify import Lattice
from fktheory.verify.data.datasets import Batches, Dataset, list_available_observables
from fktheory.verify.data.observables import Moment
from fktheory.verify.data.parameters import SimulationParameters
from fktheory.verify.data.reweighting import Reweighting
from fktheory.verify.data.sample_statistics import compute_statistics
from fktheory.verify.data.warm_up import discard_warm_up
from fktheory.verify.models.temperature import parse_temperature

from .timing import BenchmarkRow, format_seconds, measure_interleaved

L, TEMPERATURES, TARGETS = 16, (2.25, 2.35), (2.28, 2.32)
# pymbar would take minutes on the long series.
TIMEOUT_SECONDS = 35


def generate_dataset(T, count):
    """Return a series with tau_int = 4.5, of a model whose density of states is normal."""
    noise = lfilter([0.6], [1, -0.8], np.random.default_rng(round(100 * T)).normal(size=(2, count)))
    energy = -1.4 - 0.2**2 * L * L * (1 / T - 1 / 2.3) + 0.2 * noise[0]
    columns = np.column_stack([energy, abs(0.05 * noise[1] - energy / 2)])
    temperature = parse_temperature("T", T, "ising")
    point = SimulationParameters(None, None, Lattice(L), None, temperature.to_p())
    primaries = [Moment("energy"), Moment("magnetization")]
    data = Batches(primaries, [columns], [np.ones(count)], stride=1.0)
    return Dataset(point._replace(temperature=temperature), data)


def analyze_series(dataset):
    """Return the values and errors of all seven moments, after the search for a warm-up."""
    (dataset,), _ = discard_warm_up([dataset])
    statistics = compute_statistics(dataset, list_available_observables(dataset))
    return {str(name): (value, error) for name, value, error in zip(*statistics[:3], strict=True)}


def analyze_with_pyerrors(dataset):
    import pyerrors

    (e, m), T = dataset.data.sums[0].T, float(dataset.point.temperature.value)
    e1, e2, m1, m2, m4 = (pyerrors.Obs([x], ["run"]) for x in (e, e * e, m, m * m, (m * m) ** 2))
    moments = {"energy": e1, "magnetization": m1, "m2": m2, "m4": m4}
    moments["specific_heat"] = (e2 - e1 * e1) * (L / T) ** 2
    moments["susceptibility"] = (m2 - m1 * m1) * (L * L / T)
    moments["binder"] = 1 - m4 / (3 * m2 * m2)
    for moment in moments.values():
        moment.gamma_method()
    return {name: (moment.value, moment.dvalue) for name, moment in moments.items()}


def reweight_series(datasets):
    """Return [target, observable] of all seven moments, the first being the energy and m."""
    return Reweighting(datasets).estimate([1 / T for T in TARGETS]).values


def reweight_with_pymbar(datasets):
    """Return [target, observable] of only the energy and m. Its errors ignore autocorrelation."""
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    import pymbar

    e, m = np.concatenate([dataset.data.sums[0] for dataset in datasets]).T
    counts = [len(dataset.data.sums[0]) for dataset in datasets]
    mbar = pymbar.MBAR(np.outer(L * L / np.array(TEMPERATURES), e), counts)
    potentials = np.outer(L * L / np.array(TARGETS), e)
    return np.transpose([mbar.compute_expectations(x, potentials)["mu"] for x in (e, m)])


def _measure_cpu_seconds(function, argument):
    """Return the CPU seconds of `function`, which is aborted after TIMEOUT_SECONDS."""
    signal.signal(signal.SIGALRM, lambda *_: sys.exit())
    start = time.process_time()
    signal.setitimer(signal.ITIMER_REAL, TIMEOUT_SECONDS)
    try:
        with suppress(SystemExit):
            function(argument)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return time.process_time() - start


def _measure_peak_bytes(function, argument):
    tracemalloc.start()
    function(argument)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _compare(task, ours, peer_name, peer, generate):
    peer(generate(1000))
    for count, rounds in ((10**4, 21), (10**7, 1)):
        data = generate(count)
        measurements = (partial(_measure_cpu_seconds, f, data) for f in (ours, peer))
        seconds, peer_seconds = measure_interleaved(*measurements, rounds=rounds)
        prefix = f"{peer_name}: {'aborted after ' * (peer_seconds > 0.97 * TIMEOUT_SECONDS)}"
        times = format_seconds(seconds), prefix + format_seconds(peer_seconds)
        yield BenchmarkRow(f"{task}, {count:,} samples", *times, peer_seconds / seconds, minimum=2)
    large, small = _measure_peak_bytes(ours, data), _measure_peak_bytes(ours, generate(10**6))
    sizes = f"{large / 1e6:.0f} MB", f"A tenth of the samples: {small / 1e6:.0f} MB"
    yield BenchmarkRow("The same, memory", *sizes, large / small, maximum=11)


def measure_error_analysis():
    generate = partial(generate_dataset, TEMPERATURES[0])
    return _compare(
        "Errors of moments", analyze_series, "pyerrors", analyze_with_pyerrors, generate
    )


def measure_reweighting():
    def generate(count):
        return [generate_dataset(T, count // 2) for T in TEMPERATURES]

    datasets = generate(10**4)
    np.testing.assert_allclose(
        reweight_series(datasets)[:, :2], reweight_with_pymbar(datasets), 1e-5
    )
    return _compare("Reweighting", reweight_series, "pymbar", reweight_with_pymbar, generate)


BENCHMARKS = measure_error_analysis, measure_reweighting
