"""Two SIMD vector types. LLVM splits them to fit the processor's registers.

A slice has 256 bits, as four unsigned words. `Lanes` are 32 signed integers of 16 bits. Arithmetic
and bitwise operators act on each element, and an integer right operand is broadcast to all of them.
A mask is an integer whose bit i belongs to lane i.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from .intrinsics import define_intrinsic, make_pointer_cast

SLICE_WORDS, SLICE_BITS, LANES = 4, 256, 32
# Values of these types exist only in compiled code.
type Slice = Any
type Lanes = Any

_I8, _I16, _I32, _I64 = map(ir.IntType, (8, 16, 32, 64))
_WORDS, _SHORTS = ir.VectorType(_I64, SLICE_WORDS), ir.VectorType(_I16, LANES)


class _VectorType(types.Type):  # type: ignore[misc]
    """The numba type of a slice or of lanes."""


_SLICE, _LANES = _VectorType("Slice"), _VectorType("Lanes")
_LLVM_TYPES = {_SLICE: _WORDS, _LANES: _SHORTS}
register_model(_VectorType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, _LLVM_TYPES[kind]))


def _to_vector(builder: Any, value: Any, vector_type: Any) -> Any:
    """Return the LLVM `value` as `vector_type`; a scalar is truncated and copied to each lane."""
    if value.type == vector_type:
        return value
    scalar = builder.trunc(value, vector_type.element)
    first = builder.insert_element(vector_type(None), scalar, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, vector_type.count)(None))


def _get_address(builder: Any, data: Any, start: Any, vector_type: Any) -> Any:
    """Return the LLVM pointer to the `vector_type` that begins at `data`[`start`]."""
    return builder.bitcast(builder.gep(data, [start]), vector_type.as_pointer())


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    """Define the unary or binary operator `symbol` for vectors, as an LLVM `instruction`."""

    def generate(_c: Any, builder: Any, _s: Any, arguments: Any) -> Any:
        vector_type = arguments[0].type
        name = "ashr" if instruction == "lshr" and vector_type == _SHORTS else instruction
        return getattr(builder, name)(*(_to_vector(builder, x, vector_type) for x in arguments))

    # Unlike `overload`, this compiles no function for each use.
    type_callable(symbol)(lambda _: lambda a, b=None: a if a in _LLVM_TYPES else None)
    lower_builtin(symbol, _VectorType, types.VarArg(types.Any))(generate)


for _name in ("and", "or", "xor", "add", "sub", "mul", "lshift", "rshift"):
    _instruction = {"and": "and_", "or": "or_", "lshift": "shl", "rshift": "lshr"}.get(_name, _name)
    _define_operator(getattr(operator, f"__{_name}__"), _instruction)
    _define_operator(getattr(operator, f"__i{_name}__"), _instruction)
_define_operator(operator.invert, "not_")
_define_operator(operator.neg, "neg")
type_callable(bool)(lambda _: lambda a: types.boolean if a == _SLICE else None)


@lower_builtin(bool, _VectorType)  # type: ignore[untyped-decorator]
def _has_set_bit(_c: Any, builder: Any, _s: Any, arguments: Any) -> Any:
    is_set = builder.icmp_unsigned("!=", arguments[0], _WORDS(None))
    flags = ir.IntType(SLICE_WORDS)
    return builder.icmp_unsigned("!=", builder.bitcast(is_set, flags), flags(0))


def _make_load_store(value_type: Any, stored_type: Any) -> tuple[Any, Any]:
    """Return intrinsics that load and store a vector at any data[start], as `stored_type`."""

    @define_intrinsic(lambda data, _: value_type(data, types.int64))
    def load(builder: Any, data: Any, start: Any) -> Any:
        address = _get_address(builder, data, start, stored_type)
        return builder.sext(builder.load(address, align=1), _LLVM_TYPES[value_type])

    @define_intrinsic(lambda data, *_: types.void(data, types.int64, value_type))
    def store(builder: Any, data: Any, start: Any, values: Any) -> None:
        address = _get_address(builder, data, start, stored_type)
        builder.store(builder.trunc(values, stored_type), address, align=1)

    return load, store


# `as_slices` needs an array that is aligned to 32 bytes. The others take the index of any word.
as_slices = make_pointer_cast(_SLICE)
load_slice, store_slice = _make_load_store(_SLICE, _WORDS)
load_bytes, store_bytes = _make_load_store(_LANES, ir.VectorType(_I8, LANES))
load_shorts, store_shorts = _make_load_store(_LANES, _SHORTS)


@define_intrinsic(_SLICE(types.uint64))
def make_slice(builder: Any, word: Any) -> Any:
    """Return the slice of four copies of `word`."""
    return _to_vector(builder, word, _WORDS)


@define_intrinsic(lambda value: types.int64(value))
def count_words(_: Any, value: Any) -> Any:
    """Return the number of words in `value`, a word or a slice."""
    return _I64(SLICE_WORDS if value.type == _WORDS else 1)


@define_intrinsic(lambda vector, _: types.int64(vector, types.int64))
def get_lane(builder: Any, vector: Any, index: Any) -> Any:
    """Return lane `index` of `vector`, or that word of a slice."""
    return builder.sext(builder.extract_element(vector, index), _I64)


def make_shuffle(*indices: int) -> Callable[..., Any]:
    """Return an intrinsic that selects the words at `indices` of two concatenated slices."""
    selection = ir.VectorType(_I32, SLICE_WORDS)(list(indices))
    return define_intrinsic(_SLICE(_SLICE, _SLICE))(
        lambda builder, a, b: builder.shuffle_vector(a, b, selection)
    )


def _get_operand_type(value_type: Any) -> Any:
    return _LANES if value_type == _LANES else types.int64


def _make_comparison(relation: str) -> Callable[..., Any]:
    """Return an intrinsic that gives the bit mask of the lanes in which `relation` holds."""

    @define_intrinsic(lambda _, other: types.int64(_LANES, _get_operand_type(other)))
    def compare(builder: Any, lanes: Any, other: Any) -> Any:
        flags = builder.icmp_signed(relation, lanes, _to_vector(builder, other, _SHORTS))
        return builder.zext(builder.bitcast(flags, _I32), _I64)

    return compare


equal, unequal, greater = map(_make_comparison, ("==", "!=", ">"))


@define_intrinsic(lambda _, *values: _LANES(types.int64, *map(_get_operand_type, values)))
def select(builder: Any, mask: Any, if_set: Any, if_clear: Any) -> Any:
    """Return the lanes of `if_set` where `mask` has a 1 bit, and those of `if_clear` elsewhere."""
    condition = builder.bitcast(builder.trunc(mask, _I32), ir.VectorType(ir.IntType(1), LANES))
    return builder.select(condition, *(_to_vector(builder, x, _SHORTS) for x in (if_set, if_clear)))


@define_intrinsic(_LANES(_LANES))
def shift_lanes(builder: Any, vector: Any) -> Any:
    """Move lane i + 1 to lane i, and set the last lane to 0."""
    selection = ir.VectorType(_I32, LANES)(list(range(1, LANES + 1)))
    return builder.shuffle_vector(vector, _SHORTS(None), selection)


@define_intrinsic(_LANES())
def get_lane_indices(_: Any) -> Any:
    """Return the vector whose lane i holds i."""
    return _SHORTS(list(range(LANES)))


@define_intrinsic(lambda data, *_: types.uint64(data, types.int64, types.int64))
def gather_bit(builder: Any, data: Any, start: Any, bit: Any) -> Any:
    """Return the word made of bit `bit` of each of the 64 bytes from data[start] on."""
    vector = ir.VectorType(_I8, 64)
    masks = _to_vector(builder, builder.shl(_I64(1), bit), vector)
    masked = builder.and_(builder.load(_get_address(builder, data, start, vector), align=1), masks)
    return builder.bitcast(builder.icmp_unsigned("!=", masked, vector(None)), _I64)
