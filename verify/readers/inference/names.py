"""Lookup tables of the common names of columns, parameters and observables."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import filterfalse

from fktheory.errors import InputError, format_argument
from fktheory.homology import NAMED_EVENTS, SPANNING_EVENTS, Event, parse_observable

from ..cells import normalize_cell
from ..limits import MAX_COLUMNS
from ..schema import OTHER, Owner, Role

# For each kind of column, its names in lower case, without spaces and punctuation.
_PARAMETERS = {
    "Q": "q qstates states nstates numstates",
    "tau": "tau τ modulus",
    "tau_re": "taure retau taur tau1 taureal",
    "tau_im": "tauim imtau taui tau2 tauimag",
    "size": "l size linearsize latticesize systemsize gridsize sidelength",
    "width": "width lx nx",
    "height": "height ly ny",
    "depth": "depth lz nz",
    "aspect": "aspect aspectratio lx/ly ly/lx",
    "dimension": "dimension dimensions dimensionality dim ndim",
    "twist": "twist shift",
    "periods": "periods",
    "lattice": "lattice latticetype latticename",
    "model": "model modeltype percolation percolationtype perctype",
    "boundary": "boundary boundaries bc boundarycondition boundaryconditions",
    "branch": "branch",
    "p": "p pbond bondprobability bondprob probbond psite siteprobability siteprob pocc "
    "occupationprobability occupationprob padd popen",
    "T": "temperature temp kt kbt t/j temp/j temperature/j kt/j kbt/j",
    "K": "k beta β coupling betaj βj inversetemperature 1/t 1/kt 1/kbt j/t j/kt j/kbt",
    "J": "j",
    "convention": "convention",
}
SAMPLING = {
    "samples": "samples nsamples numsamples numberofsamples sweeps nsweeps trials ntrials "
    "numtrials numberoftrials total ntotal ntot measurements nmeas runs nruns numruns numberofruns "
    "realizations realisations nrealizations nconfigs",
    "tau_int": "tauint",
    "bins": "bins nbins blocks nblocks rebincount",
}
# The parts of a measurement. The rules resolve "result" and "n" to other kinds.
FIELDS = {
    "value": "value values estimate mean average avg probability prob fraction frac val valueerror",
    "result": "frequency freq result stats statistics",
    "count": "count counts hits nhits occurrences successes",
    "error": "error errors err sigma σ stderr stderror standarderror sem se uncertainty unc dvalue "
    "errorbar staterr dr rerr errorofmean errorofthemean ± +- +/-",
    "error95": "ci95 error95 err95 halfwidth95",
    "std": "std sd stdev stddev standarddeviation",
    "variance": "variance var",
    "n": "n",
    **SAMPLING,
}
KINDS = {
    **_PARAMETERS,
    **FIELDS,
    "observable": "observable obs class homology homologyclass subgroup sector label quantity "
    "name topology event type outcome",
    "sweep": "sweep step mcs mcstep iteration iter it time t index sample config trial "
    "realization realisation",
    "chain": "chain replica run seed walker stream chainid runid task job",
    "batch": "batch block bin",
    "rank": "rank homologyrank",
    "a": "a",
    "b": "b",
    "u": "u wx windx windingx windingu w1",
    "v": "v wy windy windingy windingv w2",
    "occupied": "occupied noccupied",
    "elements": "elements",
}
_KIND_BY_NAME = {name: kind for kind, names in KINDS.items() for name in names.split()}

# The usual names of the catalog's observables. S, U and X have too many meanings.
_MAGNETIZATION = "(?:m|magn?|magnet|magneti[sz]ation)"
_CATALOG_NAMES = {
    "energy": "e|ene?r?|(internal)?energ(y|ies)",
    "specific_heat": "cv?|spec(ific)?heat(s|capacity)?|heatcap(acity|acities)?",
    "magnetization": rf"{_MAGNETIZATION}|magneti[sz]ations",
    "m2": rf"{_MAGNETIZATION}\|?(2|sq|squared)",
    "m4": rf"{_MAGNETIZATION}\|?4",
    "susceptibility": "chi|χ|susc?(ept?)?|(mag(netic)?)?susceptibilit(y|ies)",
    "binder": "u4|binder(cumulant|ratio|parameter)?",
    "largest_cluster": "p(inf(ty|inity)?|∞)|smax|(largest|max(?=c))(cluster)?(size|fraction)?",
    "mean_cluster_size": "meanclustersize",
    "cluster_density": "nc|clusterdensity",
}
_CATALOG_NAME = re.compile(
    r"(?:mean|avg?|average|abs(?:olute)?|tot(?:al)?|[|<⟨])*(?:"
    + "|".join(f"(?P<{name}>{pattern})" for name, pattern in _CATALOG_NAMES.items())
    + r")(?:[|>⟩]|abs|tot(?:al)?|density|(?:per|/)(?:site|spin|n|l2|j|kb))*"
)

# The names of parameters that no built-in model has, by their meaning and harmless values.
_UNSUPPORTED_PARAMETERS = {
    ("a field", (0,)): "(ext(ernal)?|mag(netic)?|transverse|applied|random)*(field|h|b)"
    "(field|ext(ernal)?|strength|[xz0])?",
    ("a further term of the model", (0,)): "j(2|3|nnn|prime)|k2|crystalfield|dilution|frustration|"
    r"chemicalpotential|(disorder|vacanc|impurit)\w*",
    ("a coupling or a unit", (1,)): "j([xyzhv1]|nn)|kb|"
    "(boltzmann|exchange|interaction|coupling)(constant|strength)?",
    ("a dimension or a crystal field", (0, 2)): "d",
    ("a parameter of the model", (0, 1)): "anisotropy|alpha|gamma|delta|epsilon|eta|theta|kappa|"
    "lambda|mu|rho|phi|[αγδεηθκλμρφ]",
}
_WEIGHT = re.compile(r"(log|ln)?weights?|logw|multiplicity|degeneracy|dos|hist(ogram)?")

_LABELS = {
    "trivial": "trivial triv none 0 00 nowrap nowrapping nonwrapping rank0 contractible",
    "cross": "cross zxz z×z z2 rank2",
    "trivial+cross": "trivial+cross cross+trivial triv+cross trivialcross trivialpluscross",
    "winding": "winding rank1",
    "R_e": "either any",
    "R_1": "r1",
}
_EVENT_BY_NAME = {name: NAMED_EVENTS[key] for key in _LABELS for name in _LABELS[key].split()}
_EVENT_BY_NAME |= dict.fromkeys(("other", "others", "rest", "remaining"), OTHER)
_DIRECTIONS = {
    "h": "h x hor horiz horizontal horizontally lr leftright",
    "v": "v y ver vert vertical vertically tb topbottom",
    "e": "e either any xory",
    "b": "b both xy hv xandy",
}
_DIRECTION_BY_WORD = {word: end for end, words in _DIRECTIONS.items() for word in words.split()}
_EVENT_BY_NAME |= {f"r{word}": NAMED_EVENTS[f"R_{end}"] for word, end in _DIRECTION_BY_WORD.items()}
# As the label of a row these might mean "only horizontally", so only columns may use them.
_BARE_DIRECTIONS = ("h", "horizontal", "vertical", "both")
_VERB = re.compile("wrap(?:ping|ped|s)?|span(?:ning|ned|s)?")
_FILLER = (
    "(?:probability|prob|fraction|frac|directions?|dir|axis|mean|rate|flag|along|in|of|is|has|num)*"
)
_DIRECTION = re.compile(rf"(?:pi|π|p|r|n)?{_FILLER}({'|'.join(_DIRECTION_BY_WORD)}){_FILLER}[pn]?")
_PREFIX = re.compile(r"(?:probability|prob|pi|π|p|counts?|num|n|frac|is|class|mean|avg)[\s_.]*(.+)")
_SUFFIX = re.compile(r"([ _.](mean|avg|average|values?|estimate|prob|probability|frac|result))+$")
_CLASS = re.compile(r"([+m-]?\d{1,13})\s*[,_; ]\s*([+m-]?\d{1,13})(:\d+)?|([01])([m-]?[012])")
_NO_BRACKETS = str.maketrans("", "", "(){}[]")
# LaTeX, the index L, a unit, or an argument.
_MARKUP = re.compile(
    r"\\(?:mathrm|mathit|text|rm|left|right|langle|rangle)|[$\\]|_l(?=\^)|(?<=[)}])_l\b"
    r"|(?<=\^\w)_l\b| ?[(\[](m?s|sec|seconds|j|j/k_?b?|1/j|sites|cells|sweeps|mcs|%)[)\]]\$?$"
    r"|(?<=[)}\w])\((p|p_?c|l|t|n|p, ?l|l, ?p)\)\$?$"
)
# The name of a list of parameter values, such as "sizes" or "p_values".
_PLURAL_PARAMETER = re.compile(
    r"(L|beta|size|temp|temperature)s|"
    r"(L|p|T|K|Q|q|beta|size|temp|temperature)[_ ]?(?:values|vals|list|array|arr|range|grid)"
)

# Names that are used both for wrapping on a torus and for spanning between free sides.
SPANS_OR_WRAPS = re.compile(r"(?i)cross|span|percolat(e|ing)|^p_?perc|perc\w*[ _]prob")
_CROSS_OR_SPAN = re.compile(
    r"(?i)(?<![a-z])(p|pi|π|prob\w*|frac|n|num|is)[\W_]*(\w+\{)?cross|cross[ _]?(prob|frac)"
)
_WRAPPING_LIKE = re.compile(
    r"wrap|wind|span|horiz|vert|cross|triv|both|diag|spiral|perc|^(r|pi?|π)?[\W_]*[hvxyeb\d]{1,2}\W*$"
    r"|^r_?[hvxyeb][\W_]*l\W*\d"
)
_NON_PROBABILITY = re.compile(r"size|mass|strength|time|length|energ|^e\d?$|inf|sq|\^2")

# A name is auxiliary only if all of its words are listed, and not all of them are modifiers.
_CLOCKS = r"(run|wall|cpu)?(time|clock)(stamp)?|elapsed|wall|cpu|duration|progress|memory|secs?|ms"
_CLOCKS += r"|seconds|took"
_MAGNETIC = r"(abs)?(m|mag|magn\w*)|binder|u|cumulant|chi|χ|suscep\w*|moments?"
_COUNTERS = (
    "node|thread|worker|core|gpu|proc|process|pid|rank|rep|repeat|repetition|n?steps?|iter\\w*|"
    "batch|block|bin|run|chain|replica|samples?|trial|task|job|part|checkpoint|id|idx|index|i|no|"
    "nr|row"
)
_AUXILIARY = re.compile(
    rf"{_CLOCKS}|{_MAGNETIC}|{_COUNTERS}|e|en|ener\w*|cv|heat|entropy|(auto)?corr\w*|n?clus\w*|"
    r"largest|smax|acc|accept\w*|date|seed|rng|host\w*|comments?|remarks?|notes?|version|unnamed|"
    r"n?sweeps?|ns|dt|z"
)
_CLOCK, _COUNTER = re.compile(f"{_CLOCKS}|sweeps?|mcs"), re.compile(_COUNTERS)
_MODIFIER = re.compile(
    r"abs|mean|avg|average|value|total|max|min|num|number|n|of|per|site|spin|bond|size|sizes|len|"
    r"length|rate|ratio|frac|fraction|density|count|sq|squared|specific|mass|second|s|mb|mc|ll|"
    r"rebin|internal|wolff|random|err|error|std|stderr|sem|var|strength"
)
_ORDER_PARAMETER = re.compile(r"p_?(inf\w*|max|∞)|strength|d_dp|tau_?int.*|.+ of .+")
_AMBIGUOUS_KINDS = ("value", "result", "n", "a", "b", "u", "v", "occupied", "observable")
_PARAMETER_WORD = re.compile(r"p|q|k|l|j|t|beta|temp|temperature|prob|probability")
# A smaller cache would miss on every pass through a header of MAX_COLUMNS names.
_cache_by_name = lru_cache(maxsize=4 * MAX_COLUMNS)


@_cache_by_name
def _strip_markup(name: str) -> str:
    """Return `name` without markup, unit or argument. Superscripts become letters, as in R^(h)."""
    return _MARKUP.sub("", normalize_cell(name[:100])).strip("<>⟨⟩‹› :")


@lru_cache(maxsize=4096)
def _strip_punctuation(name: str) -> str:
    return re.sub(r"[\s_.(){}\[\]^]|(?<=[a-z]),|(?<=[a-z])-(?=[a-z])", "", name)


@_cache_by_name
def normalize_name(name: str) -> str:
    """Return a key that is equal for names that differ only in case, spaces and markup."""
    return _strip_punctuation(_strip_markup(name)) or name.strip()


def lookup_kind(name: str) -> str | None:
    """Return the key of `KINDS` under which `name` is listed, or None."""
    if match := _PLURAL_PARAMETER.fullmatch(name):
        name = match[1] or match[2]
    # T is a temperature, and t a time.
    name = re.sub(r"""^[ "'$]*[T𝑇Ｔ](?=[ "'$]|$)""", "temp", name)
    return _KIND_BY_NAME.get(re.sub(r"\b[*·]\b", "", normalize_name(name)))


def _parse_class_name(text: str, has_prefix: bool) -> Event | None:
    """Parse "1,0" or "(1,-1):2". "10" is a class only if it `has_prefix`, as in "p10"."""
    match = _CLASS.fullmatch(text.translate(_NO_BRACKETS).strip())
    if not match or not (match[1] or has_prefix):
        return None
    a, b = (int(n.replace("m", "-")) for n in (match[1] or match[4], match[2] or match[5]))
    return NAMED_EVENTS["trivial"] if a == b == 0 else parse_observable(f"{a},{b}{match[3] or ''}")


def _lookup_bare_event(text: str, has_prefix: bool, is_column: bool) -> Event | None:
    """Return the event that `text` names, or None. `has_prefix`: a prefix was removed from it."""
    word = _strip_punctuation(text.strip("<>"))
    if word in _EVENT_BY_NAME:
        # Alone, 0 labels the trivial class. As in p0 or n0, it may count anything.
        return None if word == "0" and has_prefix else _EVENT_BY_NAME[word]
    if is_column and word in _BARE_DIRECTIONS:
        return NAMED_EVENTS["R_" + _DIRECTION_BY_WORD[word]]
    return _parse_class_name(text, has_prefix)


@lru_cache(maxsize=4096)
def lookup_event(name: str, is_column: bool = False) -> Event | None:
    """Return the event that `name` denotes, or None. Raise InputError for a malformed class."""
    text = _SUFFIX.sub("", _strip_markup(name))
    verb = _VERB.search(word := _strip_punctuation(text))
    if verb and (match := _DIRECTION.fullmatch(_VERB.sub("", word))):
        suffix, wraps = _DIRECTION_BY_WORD[match[1]], verb[0].startswith("wrap")
        return NAMED_EVENTS[f"R_{suffix}"] if wraps else SPANNING_EVENTS[f"span_{suffix}"]
    event, prefixed = _lookup_bare_event(text, False, is_column), _PREFIX.fullmatch(text)
    return event or (_lookup_bare_event(prefixed[1], True, is_column) if prefixed else None)


@_cache_by_name
def list_stems(name: str) -> list[tuple[str, str]]:
    """Return each way to split `name`, such as "R_h_err" or "dR_h", into (stem, field kind)."""
    text = _SUFFIX.sub("", _strip_markup(name))
    stems = [(text, "value")]
    for index in range(max(1, len(text) - 20), len(text)):
        kind = _KIND_BY_NAME.get(_strip_punctuation(text[index:]))
        if kind in FIELDS and (kind != "n" or not text[index - 1].isalnum()):
            stems.append((text[:index].strip(" _.-"), "value" if kind == "result" else kind))
    for index in range(1, min(len(text), 20)):
        word = _strip_punctuation(text[:index])
        kind = "error" if word in ("d", "delta", "δ") else _KIND_BY_NAME.get(word)
        if kind in ("error", "error95", "std", "variance"):
            stems.append((text[index:].strip(" _.-"), kind))
    return stems


@_cache_by_name
def lookup_role(name: str) -> Role | None:
    """Return the usual role of a column called `name`, or None if the name is unknown."""
    if (kind := lookup_kind(name)) is not None:
        return Role(kind)
    with suppress(InputError):
        for stem, kind in list_stems(name):
            if lookup_kind(stem) in ("value", "result"):
                return Role(kind)
            if match := _CATALOG_NAME.fullmatch(normalize_name(stem)):
                return Role(kind, match.lastgroup)
            if not re.fullmatch(r"[\d.\s]+", stem) and (event := lookup_event(stem, True)):
                return Role(kind, event)
    return None


def lookup_unsupported_parameter(name: str) -> tuple[str, tuple[int, ...]] | None:
    """Return the meaning and harmless values of `name` in any unit, if it may change the model."""
    name = re.sub(r"\b(beta|β)[ *·]*(?=\w)| ?/ ?(J1?|\(?(k_?B? ?)?T\)?)$", "", name)
    keys = {normalize_name(name), normalize_name(re.split(r"[ .]", name.strip())[-1])}
    for (meaning, harmless_values), pattern in _UNSUPPORTED_PARAMETERS.items():
        if any(re.fullmatch(pattern, key) for key in keys):
            return meaning, harmless_values
    return None


def is_letter(name: str) -> bool:
    """Return whether `name` is a single letter, which may denote anything."""
    return len(normalize_cell(name)) == 1


def map_rank_names(names: Iterable[str]) -> dict[str, Event]:
    """Map R0, R1 and R2 among `names` to the events of that homology rank. R1 alone is {1,0}."""
    matches = (re.fullmatch(r"(r|p|n|pi)([012])d?", normalize_name(name)) for name in names)
    keys = {(match[1], int(match[2])): match[0] for match in matches if match}
    if {("r", 1), ("r", 2)} <= keys.keys() and ("r", 0) not in keys:
        remedy = (
            f"for directions, use {format_argument('labels', {'R1': 'R_1', 'R2': 'R_b'})}",
            f"for ranks, use {format_argument('labels', {'R1': 'winding', 'R2': 'cross'})}",
        )
        cause = "R1 and R2 could count directions, or be ranks of the homology"
        raise InputError(cause, code="ambiguous-input", parameter="labels", details=remedy)
    # Any two numbers may be called p0 and p1.
    letters = {x for x, n in keys if not n and (x == "r" or {(x, 1), (x, 2)} <= keys.keys())}
    ranks = "trivial", "winding", "cross"
    return {key: NAMED_EVENTS[ranks[n]] for (x, n), key in keys.items() if x in letters}


def is_wrapping_like(name: str) -> bool:
    """Return whether the unknown `name` may denote a wrapping or spanning probability."""
    text = _strip_markup(name)
    return bool(_WRAPPING_LIKE.search(text)) and not _NON_PROBABILITY.search(text)


def _split_words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", _strip_markup(re.sub("(?<=[a-z])(?=[A-Z])", " ", name[:100])))


def is_auxiliary(name: str) -> bool:
    """Return whether all of `name` denotes a timer, a counter or an unrelated measurement."""
    words = list(filterfalse(_MODIFIER.fullmatch, _split_words(name)))
    is_listed = bool(words) and all(map(_AUXILIARY.fullmatch, words))
    return is_listed or bool(_ORDER_PARAMETER.fullmatch(_strip_markup(name)))


def classify_nature(name: str) -> str:
    """Return what `name` implies about pooling the rows that differ in its column.

    The result is "parameter", "suspect" (possibly one), "weight", "clock", "counter",
    "incidental" or "".
    """
    role, words = lookup_role(name), _split_words(name)
    if role and role.kind in _PARAMETERS:
        return "parameter"
    if role in (Role("count"), Role("result")) or _WEIGHT.fullmatch(normalize_name(name)):
        return "weight"
    # In a table of observables, any of these names may denote a parameter.
    is_ambiguous = role and not role.owner and role.kind in _AMBIGUOUS_KINDS
    if is_ambiguous or name.lower() == "sigma" or (is_letter(name) and name not in "iEM"):
        return ""
    if not (role or is_auxiliary(name)):
        return "suspect" if any(map(_PARAMETER_WORD.fullmatch, words)) else ""
    if any(map(_CLOCK.fullmatch, words)):
        return "clock"
    base_words = list(filterfalse(_MODIFIER.fullmatch, words))
    return "counter" if base_words and all(map(_COUNTER.fullmatch, base_words)) else "incidental"


def find_ambiguous_cross_names(
    owners: Mapping[str, Owner | None], other_owners: Iterable[Owner | None]
) -> list[str]:
    """Return names such as P_cross, unless `other_owners` has an event that excludes cross."""
    if any(isinstance(other, Event) and not other.cross for other in other_owners):
        return []
    cross = NAMED_EVENTS["cross"]
    return [name for name in owners if owners[name] == cross and _CROSS_OR_SPAN.search(name)]
