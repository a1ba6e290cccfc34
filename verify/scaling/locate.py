"""`locate`: a critical point and ν from data over p and several sizes."""

from collections.abc import Sequence
from typing import Any, Unpack

from fktheory.errors import InputError, Notice
from fktheory.homology import ObservableLike
from fktheory.output.result import Result
from fktheory.output.table import Row, Table
from fktheory.parameters import NumberLike
from fktheory.pickling import pickle_as

from ..readers.options import ReadKeywords
from .analysis import analyze_scans
from .critical_point_rows import GroupRows, build_display_tables, build_group_rows
from .locate_options import parse_locate_request


def _make_headline_property(key: str, doc: str) -> property:
    """Return a property with the docstring `doc`, which reads `key` of the headline row."""
    return property(lambda self: self._get_headline().get(key), doc=doc)


@pickle_as("CriticalPoint", "_groups", "_notes", "_warnings")
class CriticalPoint(Result):
    """The critical point and ν that `locate` found, with statistical and finite-size errors.

    `to_frame()` has a row for each method, model and quantity. The methods share their data, so
    do not average them. The attributes need data of one model and one quantity.

    Attributes
    ----------
    value, error : float or None
        p_c and its one-σ error. For data in T or K, p is that of an FK bond at J = 1, and is None
        unless Q is given.
    T_c, T_c_error, K_c, K_c_error : float or None
        The same as a temperature and a coupling, if the data state either.
    nu, nu_error : float or None
        The exponent of the correlation length.
    exponents : list of dict
        Records of `exponent`, `observable`, `value`, `error`, and `exact` if the model is known.
    transition : str
        "continuous", "first-order" or "undecided". Only the first has a ν.
    warnings : list of str
        Every warning that the text shows.
    reason : str or None
        Why the data fix no critical point. If it is set, asking for a number raises InputError.
    """

    def __init__(
        self, groups: Sequence[GroupRows], notes: Sequence[str], warnings: Sequence[str]
    ) -> None:
        self._groups, self._notes, self._warnings = groups, notes, warnings

    def _get_headline(self) -> Row:
        """Return the row of the best estimate. Raise if there is none, or several groups."""
        if len(self._groups) > 1:
            cause = f"there are {len(self._groups)} critical points: see to_frame()"
            raise InputError(cause, code="ambiguous-input")
        if self.reason:
            raise InputError(f"the data fix no critical point: {self.reason}", code="undecided")
        return self._groups[0]["headline"]

    @property
    def reason(self) -> str | None:
        """Why there is no critical point, for the first group that has none; or else None."""
        return next(filter(None, (group["headline"].get("reason") for group in self._groups)), None)

    @property
    def transition(self) -> str:
        """The type of the transition; "undecided" also if the groups differ in it."""
        default = "undecided" if self.reason else "continuous"
        first, *others = {group["headline"].get("transition", default) for group in self._groups}
        return "undecided" if others else str(first)

    @property
    def exponents(self) -> list[Row]:
        """A record for each observable that vanishes or diverges, such as the susceptibility."""
        return [{**g["label"], **row} for g in self._groups for row in g.get("exponents", ())]

    @property
    def warnings(self) -> list[str]:
        """The notes that bear on how far the result can be trusted."""
        return list(self._warnings)

    value = _make_headline_property("p_c", "p_c by the most precise fit that no check rejects.")
    error = _make_headline_property("p_c_error", "One σ.")
    nu = _make_headline_property("nu", "ν, or None if the data do not fix it.")
    nu_error = _make_headline_property("nu_error", "One σ, or None if ν was assumed.")
    T_c = _make_headline_property("T_c", "In the data's convention; None if they state only p.")
    T_c_error = _make_headline_property("T_c_error", "One σ.")
    K_c = _make_headline_property("K_c", "1/T_c.")
    K_c_error = _make_headline_property("K_c_error", "One σ.")

    def _build_table(self) -> Table:
        groups = self._groups
        rows = [{**g["label"], **row, **g["headline"]} for g in groups for row in g["rows"]]
        metadata = dict(groups[0]["headline"])
        if len(groups) > 1:
            metadata = dict.fromkeys(key for group in groups for key in group["headline"])
        metadata["fits"] = [{**g["label"], **row} for g in groups for row in g["fits"]]
        metadata["crossings"] = [{**g["label"], **row} for g in groups for row in g["crossings"]]
        metadata["exponents"] = self.exponents
        metadata |= {"transition": self.transition, "warnings": self.warnings}
        first, *others = (table for group in groups for table in build_display_tables(group))
        appendices = [Table([], first.notes), *others]
        if self._notes:
            appendices.append(Table([], self._notes))
        return Table(rows, first.heading, metadata=metadata, display=[], appendices=appendices)


def locate(
    source: Any,
    observable: ObservableLike | None = None,
    *,
    nu: NumberLike = "free",
    universal: bool = True,
    critical_value: NumberLike | None = None,
    min_size: float = 0,
    discard: int | None = None,
    **options: Unpack[ReadKeywords],
) -> CriticalPoint:
    """Find the critical point and ν from data at several p, T or K, by finite-size scaling.

    All sizes are fitted together to R = F((p − p_c) L^(1/ν)), with corrections. The method
    "universal" gives R its known value at p_c, "duality" makes cross = Q·trivial there, and
    "crossing" assumes neither. Points that share their samples enter with their covariance.
    An observable that scales as L^x F gets an exponent, and without a dimensionless one its
    "collapse" gives the critical point. Raw series of the energy are reweighted in T.

    Parameters
    ----------
    source : path, Run, DataFrame, Series, dict, array, or a list of those
        The data, in any layout of docs/files.md. `verify.read` shows how they are understood.
    observable : str, optional
        One that is monotonic in p, by default R_h or the data's spanning probability; or the name
        of a quantity. `columns={"U": "quantity"}` makes any column U one, such as a cumulant.
    nu : "free", "known" or a number
        "known" is that of the two-dimensional Potts model at this Q.
    universal : bool
        False leaves only the method "crossing", which needs neither Q nor τ. Otherwise "binder"
        has its universal value too, on the two-dimensional torus at Q = 2.
    critical_value : number, optional
        The known value of the observable or quantity at the critical point.
    min_size : float
        Smaller sizes are left out.
    discard : int, optional
        The number of warm-up samples in each raw series. By default it is detected.
    **options
        The model, and how the data are read: any keyword of `verify.read`.

    Returns
    -------
    CriticalPoint
        Statistical: its errors are one σ, and include finite size. If the consistency checks
        reject every method it has a `reason`, and no numbers.

    Examples
    --------
    >>> from fktheory.verify import Lattice, scan
    >>> runs = scan([Lattice(8), Lattice(16)], Q=1, p="0.48:0.52:0.01", sweeps=20_000, rng=1)
    >>> result = locate(runs)
    >>> abs(result.value - 0.5) < 3 * result.error, abs(result.nu - 4 / 3) < 3 * result.nu_error
    (True, True)
    """
    request = parse_locate_request(
        source, observable, nu, universal, critical_value, min_size, options, discard
    )
    analyses, errors, notices = [], [], []
    for data in request.groups:
        try:
            analyses.append(analyze_scans(data))
        except InputError as error:
            errors.append(error)
            model = data.point._replace(lattice=None, p=None, temperature=None)
            message = " ".join([f"For {model}, {error.cause}.", *error.details])
            notices.append(Notice(error.code, message))
    if not analyses:
        raise errors[0]
    groups = [build_group_rows(analysis, len(analyses) > 1) for analysis in analyses]
    notes = [note for group in groups for note in group["notes"] if isinstance(note, Notice)]
    warnings = [note for note in notes if note.code not in ("joint-fit", "remedy")]
    return CriticalPoint(
        groups, [*notices, *request.reader_notes], [*warnings, *notices, *request.reader_warnings]
    )
