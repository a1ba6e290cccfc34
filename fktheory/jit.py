"""Compile with numba, and cache the machine code safely."""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import numba
import numba.extending
from numba.core import caching, codegen, compiler, serialize

from .output.files import write_atomically
from .version import __version__

# Without numba's runtime, compiled code cannot allocate, and need not count references to arrays.
_SPEED_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
_DIGEST_SIZE = 32


class _KernelLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel's LLVM code. If numba renames what this overrides, compiling is only slower."""

    def add_ir_module(self, module: Any) -> None:
        # The wrapper that unpacks Python's arguments is long, and its speed does not matter.
        for function in module.functions:
            if module.name == "wrapper" and function.blocks:
                function.attributes.update(("noinline", "optnone"))
        super().add_ir_module(module)


class _HelperLibrary(_KernelLibrary):
    """LLVM code that only kernels link, so it needs no module passes or machine code."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name != "internal":
                function.linkage = "linkonce_odr"
                self._final_module.get_function(function.name).linkage = "available_externally"


class _Pipeline(compiler.Compiler):  # type: ignore[misc]
    """numba's compiler with these libraries, which halve its time."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        library_type = _HelperLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library_type(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(function)


_compile = partial(numba.njit, nogil=True, error_model="numpy", pipeline_class=_Pipeline)


def compile_helper[Function: Callable[..., Any]](function: Function, **options: bool) -> Function:
    """Compile a function that only other compiled functions call."""
    compiled = _compile(function, no_cpython_wrapper=True, **_SPEED_OPTIONS, **options)
    # numba would compile it again for each constant argument.
    get_template, widen = compiled.get_call_template, numba.types.unliteral
    compiled.get_call_template = lambda types, named: get_template((*map(widen, types),), named)
    return cast(Function, compiled)


def compile_inline[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a helper that is always inlined, so that its arguments stay in registers."""
    return compile_helper(function, forceinline=True)


def as_intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """Apply numba's `intrinsic` to `typer`, with a type annotation."""
    return cast(Callable[..., Any], numba.extending.intrinsic(typer))


@as_intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c with a single rounding (fused multiply-add)."""
    real = numba.float64
    return real(real, real, real), lambda _c, builder, _s, arguments: builder.fma(*arguments)


class _KernelCache(caching.NullCache):  # type: ignore[misc]
    """A kernel's machine code on disk, with checksums: corrupt code could give wrong results.

    Write errors are ignored, and an unreadable entry is recompiled.
    """

    def __init__(self, directory: Path, function: Callable[..., Any]) -> None:
        self._directory, self._name = directory, f"{function.__module__}.{function.__name__}"

    def _get_path(self, signature: Any, generator: Any) -> Path:
        """Return the file for the argument types `signature`, on the processor of `generator`."""
        variant = hashlib.sha256(repr((signature, generator.magic_tuple())).encode()).hexdigest()
        return self._directory / f"{self._name}.{variant[:16]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # `context.refresh()` takes 0.4 s, and only code that uses numba's runtime needs it.
        with suppress(OSError):
            content = self._get_path(signature, context.codegen()).read_bytes()
            digest, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
            if hashlib.sha256(payload).digest() == digest:
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A dynamic global is an address, which is invalid in another process.
        if not compiled.library.has_dynamic_globals:
            payload = serialize.dumps(compiled._reduce())
            path = self._get_path(signature, compiled.codegen)
            with suppress(OSError):
                write_atomically(path, hashlib.sha256(payload).digest() + payload)


def compile_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that Python calls, and cache its machine code if possible."""
    compiled = _compile(function, **_SPEED_OPTIONS)
    if directory := _create_cache_directory(Path(inspect.getfile(function)).parent):
        compiled._cache = _KernelCache(directory, function)
    return cast(Function, compiled)


@cache
def _create_cache_directory(source_directory: Path) -> Path | None:
    """Return a directory named by a hash of all sources: numba's cache misses edits to callees."""
    digest = hashlib.sha256(f"{__version__} {numba.__version__} {sys.version_info[:2]}".encode())
    for path in (Path(__file__), *sorted(source_directory.glob("*.py"))):
        digest.update(path.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    directory = Path(root or os.path.expanduser("~/.cache"), "fktheory", digest.hexdigest()[:16])
    if not str(directory).startswith("~"):
        with suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            return directory
    return None
