"""Pointers, and machine instructions that numba does not offer. LLVM expands missing ones."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, typeof_impl, unbox

from fktheory.jit import as_intrinsic

_I1, _I64 = ir.IntType(1), ir.IntType(64)
# These processors have pdep, but as microcode that is slower than the portable loop.
_SLOW_DEPOSIT = ("bdver4", "znver1", "znver2")


def define_intrinsic(signature: Any) -> Callable[..., Callable[..., Any]]:
    """Return a decorator for a function that emits LLVM code, given a builder and its operands.

    `signature` is a numba signature, or a function from the operands' types to one.
    """

    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(emit)
        def infer_signature(_: Any, *operand_types: Any) -> Any:
            actual = signature(*operand_types) if callable(signature) else signature
            return actual, lambda _c, builder, _s, operands: emit(builder, *operands)

        return as_intrinsic(infer_signature)

    return decorate


def make_pointer_cast(element_type: Any = None) -> Callable[..., Any]:
    """Return an intrinsic for the data of a contiguous array or a pointer, as `element_type`.

    The default is the argument's dtype.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (source_type,), (data,) = signature.args, arguments
        if isinstance(source_type, types.Array):
            data = context.make_array(source_type)(context, builder, data).data
        return builder.bitcast(data, context.get_value_type(signature.return_type))

    return as_intrinsic(lambda _, a: (types.CPointer(element_type or a.dtype)(a), generate))


# Indexing a pointer skips the checks for negative indices.
as_pointer, as_word_pointer = make_pointer_cast(), make_pointer_cast(types.uint64)


def with_pointer_fields[Class: type](named_tuple: Class) -> Class:
    """Pass the one-dimensional arrays of `named_tuple` to compiled code as pointers, without `len`.

    numba passes an array as seven values, which also makes its functions slow to compile.
    """

    def infer_field_type(field: Any, context: Any) -> Any:
        kind = typeof_impl(field, context)
        is_vector = isinstance(kind, types.Array) and (kind.ndim, kind.layout) == (1, "C")
        return types.CPointer(kind.dtype) if is_vector else kind

    def infer_type(fields: Any, context: Any) -> Any:
        return types.NamedTuple([infer_field_type(x, context) for x in fields], named_tuple)

    typeof_impl.register(named_tuple, infer_type)
    return named_tuple


@unbox(types.CPointer)  # type: ignore[untyped-decorator]
def _unbox_pointer(pointer_type: Any, array: Any, unboxer: Any) -> Any:
    array_type, context = types.Array(pointer_type.dtype, 1, "C"), unboxer.context
    native = unboxer.unbox(array_type, array)
    data = context.make_array(array_type)(context, unboxer.builder, native.value).data
    return NativeValue(data, native.is_error)


@define_intrinsic(lambda data, _: data(data, types.int64))
def offset_pointer(builder: Any, data: Any, count: Any) -> Any:
    """Return the pointer `data` advanced by `count` elements."""
    return builder.gep(data, [count])


@define_intrinsic(lambda word: word(word))
def as_opaque(builder: Any, word: Any) -> Any:
    """Return `word` through an optimization barrier. A slice needs none."""
    barrier_type = ir.FunctionType(_I64, [_I64])
    return builder.asm(barrier_type, "", "=r,0", [word], False) if word.type == _I64 else word


@define_intrinsic(types.int64(types.uint64))
def count_ones(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)


@define_intrinsic(types.int64(types.uint64))
def count_trailing_zeros(builder: Any, word: Any) -> Any:
    """Return the index of the lowest set bit of `word`, which must be nonzero."""
    return builder.cttz(word, _I1(1))


def _deposit_portably(bits: Any, mask: Any) -> Any:
    """Return the low `bits` scattered to the set positions of `mask`, as pdep does."""
    low_bit, result = types.uint64(1), types.uint64(0)
    while mask:
        result |= mask & -mask & -(bits & low_bit)
        bits >>= low_bit
        mask &= mask - low_bit
    return result


def has_fast_deposit(codegen: Any) -> bool:
    """Return whether the processor that `codegen` targets has a fast pdep instruction."""
    _, processor, features = codegen.magic_tuple()
    return "+bmi2" in features.split(",") and processor not in _SLOW_DEPOSIT


@as_intrinsic
def deposit_bits(_: Any, bits: Any, mask: Any) -> Any:
    """Scatter the low bits of `bits`, in order, to the set positions of `mask` (x86 pdep)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not has_fast_deposit(context.codegen()):
            return context.compile_internal(builder, _deposit_portably, signature, arguments)
        function_type = ir.FunctionType(_I64, [_I64, _I64])
        pdep = cgutils.get_or_insert_function(builder.module, function_type, "llvm.x86.bmi.pdep.64")
        return builder.call(pdep, arguments)

    return types.uint64(types.uint64, types.uint64), generate
