"""Conversion of pickles from earlier releases. Only `fktheory.pickling` imports it, on demand."""

from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from fktheory.pickling import CONSTRUCTORS, get_constructor

type State = dict[str, Any]

# {tag: {key: value}} for each attribute that earlier pickles lack.
DEFAULTS: dict[str, State] = {
    "ExactValues": {"progress": False, "lists_moments": False},
    "CriticalPoint": {"warnings": ()},
    "Fit": {"boundary": "torus"},
    "Lattice": {"boundary": "torus"},
    "Validation": {"inputs": ()},
}
# {result class: {module: classes}}: what 0.2.0 and 0.3.0 named in a pickle of that result.
_LEGACY_CLASSES = {
    "Certificate": {"output.certificate": "Finding"},
    "CriticalPoint": {"verify.scaling.critical_point": "CriticalPoint _Located"},
    "ExactValues": {"verify.enumeration.values": "ExactValues"},
    "Extrapolation": {"verify.scaling.extrapolation": "Extrapolation"},
    "Fit": {"verify.scaling.fit": "Fit", "verify.scaling.q_and_tau": "Fit"},
    "LoopValues": {
        "verify.enumeration.loop_transfer": "OrientedLoops",
        "verify.enumeration.loop_values": "LoopSums LoopValues",
    },
    "Run": (
        _RUN_CLASSES := {
            "verify.sampling.bins": "Bins",
            "verify.sampling.chain": "Chain",
            "verify.sampling.tally": "Estimate Tally",
            "verify.statistics.histories": "Histories",
        }
    ),
    "Threshold": {
        "verify.scaling.thresholds.result": "Finding Threshold",
        "verify.thresholds.result": "Finding",
    },
    "Validation": {
        **_RUN_CLASSES,
        "homology": "Observable",
        "verify.measurements.curves": "Curve CurveSet Profile _Filled",
        "verify.measurements.data": "Batches Counts Estimates Point",
        "verify.measurements.evidence": "Evidence",
        "verify.references.corrections": "Term",
        "verify.references.lattices": "Exact Simulation",
        "verify.references.prediction": "Prediction",
        "verify.references.residuals": "Noise",
        "verify.references.values": "Continuum Tabulated",
        "verify.validation.agreement": "Test",
        "verify.validation.comparison": "Comparison",
        "verify.validation.curves": "_WithRows",
        "verify.validation.diagnoses.hypotheses": "Diagnosis",
        "verify.validation.family": "Family _Shift",
        "verify.validation.judging": "Judgement",
        "verify.validation.sections": "Deviation Entry Section",
        "verify.validation.verdict": "Validation",
    },
}
_LEGACY_MODULES = {
    f"fktheory.{module}": names.split()
    for modules in _LEGACY_CLASSES.values()
    for module, names in modules.items()
}


class _LegacyRecord(tuple[Any, ...]):
    """An instance of a removed class: the fields of a named tuple, or attributes in `vars`."""

    __hash__, __eq__ = object.__hash__, object.__eq__

    def __new__(cls, *fields: Any) -> _LegacyRecord:
        return super().__new__(cls, fields)


class _LegacyLoader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        for name in _LEGACY_MODULES.get(module.__name__, ()):
            if not hasattr(module, name):
                cls = get_constructor(name) if name in CONSTRUCTORS else _LegacyRecord
                setattr(module, name, cls)


def find_spec(name: str) -> ModuleSpec | None:
    """Return the import spec of `name`, if it is a removed module or the package of one."""
    is_legacy = any(f"{module}.".startswith(f"{name}.") for module in _LEGACY_MODULES)
    return ModuleSpec(name, _LegacyLoader(), is_package=True) if is_legacy else None


def define_legacy_classes(result_name: str) -> None:
    """Add the removed classes that a pickle of `result_name` names to their modules."""
    for module in _LEGACY_CLASSES.get(result_name, ()):
        _LegacyLoader().exec_module(import_module(f"fktheory.{module}"))


def convert_state(tag: str, attributes: State) -> State:
    """Return the `attributes` that 0.2.0 or 0.3.0 pickled, under the stored keys of `tag`."""
    state = {name.lstrip("_"): value for name, value in attributes.items()}
    match tag:
        case "Certificate":
            state["checks"] = tuple(get_constructor("EquationCheck")(*f) for f in state["findings"])
        case "CriticalPoint":
            state["groups"] = [_convert_group(vars(group)) for group in state["families"]]
        case "LoopSums":
            state["trivial_or_cross"] = state["ends"]
        case "OrientedLoops":
            state["shear"] = state["lean"]
        case "Run":
            state["data"] = _convert_run(**vars(state["tally"]))
        case "Threshold":
            # In 0.2.0 the result held the one cell of all its estimates.
            cell = [state["cell"]] if "cell" in state else []
            constructor = get_constructor("ThresholdEstimate")
            state["estimates"] = tuple(constructor(*fields, *cell) for fields in state["findings"])
            state["is_catalog"] = state.get("is_catalogue", False)
        case "Validation":
            from .validation import convert_validation

            return convert_validation(state)
    return state


def _convert_group(group: State) -> State:
    """Return the stored form of one `group` of a `CriticalPoint`, from its former attributes."""
    return {key: group[key] for key in ("label", "headline", "rows", "fits", "crossings")} | {
        "variable": group["_stated"],
        "has_p": group.get("_has_p", True),
        "notes": group["_notes"],
    }


def _convert_run(model: Any, chains: Any, **caches: Any) -> Any:
    """Return the run data for the pickled `model` and `chains`. `caches` are discarded."""
    from ..sampling.bins import OutcomeBins
    from ..sampling.chain import ChainState
    from ..sampling.checkpoint import decode_checkpoint, encode_checkpoint
    from ..sampling.run_data import RunData

    states = [ChainState(*chain[:6], OutcomeBins(*chain[6])) for chain in chains]  # type: ignore[call-arg]
    # The checkpoint keeps the p that was used, even if the catalog's critical p has changed.
    return decode_checkpoint(encode_checkpoint(RunData(model, states)))
