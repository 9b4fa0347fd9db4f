"""numba's compiler, spared the work that inlining would throw away."""

import gc
import re
from typing import Any

import llvmlite.binding
from numba.core import codegen, compiler
from numba.core.registry import CPUDispatcher
from numba.core.types.abstract import Number
from numba.core.types.containers import BaseTuple
from numba.core.types.scalars import Boolean, IntegerLiteral

from adprun.core.progress import WORK_CLOCK


class _WithoutMachineCode:
    """Stands in for the code generator, of which such a function asks only one thing."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing: our loops hold no Python objects, so they need no environment."""


class _Unoptimised(codegen.JITCodeLibrary):  # type: ignore[misc]
    @property
    def codegen(self) -> Any:
        return _WithoutMachineCode(self._codegen)

    _final_module: Any

    def _optimize_final_module(self) -> None:
        """Drop the reference counts from code that allocates nothing and returns numbers."""
        if not (self.state.flags.nrt and _returns_numbers(self.state.return_type)):
            return
        text = str(self._final_module)
        called = set(re.findall(r"call [^@\n]*@(NRT_\w+)", text)) - {"NRT_MemInfo_call_dtor"}
        if called and called <= {"NRT_incref", "NRT_decref"}:
            name = self._final_module.name
            uncounted = re.sub(r"(?m)^.*call void @NRT_(in|de)cref\(.*$", "", text)
            self._final_module = llvmlite.binding.parse_assembly(uncounted)
            self._final_module.name = name

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class InlinedPipeline(compiler.Compiler):  # type: ignore[misc]
    """A quicker compiler for functions that only ever end up inside another.

    numba optimises every function, and turns it into machine code, before inlining it. In a deep
    chain of small functions that is much of the work, and it is all done again for the loop at the
    top, which knows more, such as the length of a state.
    """

    def define_pipelines(self) -> list[Any]:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), "inlined")
        self.state.library.state = self.state
        return super().define_pipelines()


def _returns_numbers(kind: Any) -> bool:
    if isinstance(kind, BaseTuple):
        return all(map(_returns_numbers, kind))
    return isinstance(kind, Number | Boolean)


class _KeepingLoops(codegen.JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        """Keep copies from becoming library calls, so that a short state stays in registers."""
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # it only unpacks the arguments
                set.update(function.attributes, ("optnone", "noinline"))
            elif not function.is_declaration:
                set.update(function.attributes, ('"no-builtin-memcpy"', '"no-builtin-memmove"'))
        super().add_ir_module(module)


class LoopPipeline(compiler.Compiler):  # type: ignore[misc]
    """For the loop at the top."""

    def define_pipelines(self) -> list[Any]:
        self.state.library = _KeepingLoops(self.state.targetctx.codegen(), "loop")
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class QuickDispatcher(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """Treat constants as plain numbers, or numba would compile once for each."""
        plain = [
            kind.literal_type if isinstance(kind, IntegerLiteral) else kind for kind in arguments
        ]
        return super().get_call_template(tuple(plain), named)

    def compile(self, signature: Any) -> Any:
        """Compile with the garbage collector off. It would keep visiting millions of objects."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            with WORK_CLOCK.paused():
                return super().compile(signature)
        finally:
            if collecting:
                gc.enable()
