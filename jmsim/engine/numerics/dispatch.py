"""Compiling a kernel once, however deep in other kernels it is called.

Numba copies a callee's code into its caller, and then optimises the whole and makes machine code
at every level. A kernel five calls deep goes through LLVM five times. Here a kernel that another
one calls is a *piece*, which stays as LLVM's intermediate code. Only an *entry*, a kernel that
Python calls, is optimised with all its pieces and becomes machine code.

This leans on numba's internals, so it is reached only through the gate in `jit.py`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from jmsim.engine.numerics.interrupts import WaitsForInterrupts
from jmsim.engine.numerics.kernel_cache import KernelCache
from jmsim.garbage import without_garbage_collection


class Kernel(WaitsForInterrupts, CPUDispatcher):
    """A compiled function. Other kernels see its piece in its place."""

    def __init__(self, function: Any, options: dict[str, Any], cache: KernelCache) -> None:
        self._options = options
        super().__init__(function, targetoptions=dict(options), pipeline_class=_EntryCompiler)
        self._cache = cache

    @cached_property
    def _piece(self) -> Any:
        options = self._options | {"no_cpython_wrapper": True}
        return _Piece(self.py_func, targetoptions=options, pipeline_class=_PieceCompiler)

    @property
    def _numba_type_(self) -> types.Dispatcher:
        return types.Dispatcher(self._piece)


class EntryCache(KernelCache):
    def _prepare(self, context: Any) -> None:
        """Machine code needs numba's runtime, but not its compiler, which is slow to import."""
        rtsys.initialize(context)


class _Piece(CPUDispatcher):
    def add_overload(self, compiled: Any) -> None:
        """It has no machine code to stand for it, so any other unique object does."""
        compiled = compiled._replace(entry_point=object())
        self.targetctx.insert_user_function(
            compiled.entry_point, compiled.fndesc, [compiled.library]
        )
        self.overloads[tuple(compiled.signature.args)] = compiled


class _PieceCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.flags.no_compile = True
        self.state.library = _PieceLibrary(self.state.targetctx.codegen(), "piece")
        return super().define_pipelines()


class _EntryCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _EntryLibrary(self.state.targetctx.codegen(), "entry")
        self.state.library.enable_object_caching()
        return super().define_pipelines()

    def compile_extra(self, function: Any) -> Any:
        with without_garbage_collection():  # Numba makes millions of objects.
            return super().compile_extra(function)


@contextmanager
def _two_vectors_at_a_time() -> Iterator[None]:
    """LLVM would take four in a short loop, which is more to compile and leaves more subjects over,
    and one in a loop with an exponential, whose steps then wait for each other."""
    llvm.set_option("jmsim", "-force-vector-interleave=2")
    try:
        yield
    finally:
        llvm.set_option("jmsim", "-force-vector-interleave=0")  # Other code is LLVM's to judge.


class _Library(JITCodeLibrary):
    def _pass_builder(self) -> Any:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = False  # It doubles the machine code, and gains nothing here.
        return llvm.create_pass_builder(self._codegen._tm, tuning)

    def _optimize_functions(self, module: Any) -> None:
        """Only as much as it takes to see which counts of references cancel."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_sccp_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._pass_builder())


class _PieceLibrary(_Library):
    def finalize(self) -> None:
        self._finalized = True


class _EntryLibrary(_Library):
    def finalize(self) -> None:
        self._linking_libraries = self._callers_first()
        super().finalize()

    def _callers_first(self) -> list[Any]:
        """All that it calls, at any depth. The linker drops what nothing has asked for yet."""
        callees = {}
        waiting = list(self._linking_libraries)
        while waiting:
            library = waiting.pop()
            if library not in callees:
                is_linked = not isinstance(library, _PieceLibrary)
                callees[library] = [] if is_linked else library._linking_libraries
                waiting += callees[library]
        return list(TopologicalSorter(callees).static_order())[::-1]

    def _optimize_final_module(self) -> None:
        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        with _two_vectors_at_a_time():
            passes.run(self._final_module, builder)

    def _get_module_for_linking(self) -> Any:
        """The cache keeps this too. Nothing links to an entry, so its names are all that count."""
        names = ir.Module()
        for symbol in [*self._final_module.functions, *self._final_module.global_variables]:
            if symbol.name and not symbol.is_declaration:
                ir.GlobalVariable(names, ir.IntType(8), symbol.name).initializer = ir.IntType(8)(0)
        return llvm.parse_assembly(str(names))
