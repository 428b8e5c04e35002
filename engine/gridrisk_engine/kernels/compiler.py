"""numba's compiler, without the work whose result a kernel never uses."""

from typing import Any, cast

from numba.core import codegen, compiler, compiler_machinery, typed_passes


class _Library(codegen.JITCodeLibrary):
    """The LLVM code of one kernel."""

    def _optimize_functions(self: Any, ll_module: Any) -> None:
        # numba would also set up all its passes for each function that is only declared.
        ll_module.data_layout = self._codegen._data_layout
        for function in ll_module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


class _InnerLibrary(_Library):
    """The LLVM code of a kernel that Python cannot call. Callers copy it, so it needs no machine code."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """What numba asks to `set_env`, which would write into the machine code."""
        return self

    def set_env(self, _name: str, _environment: Any) -> None:
        """Do nothing."""


class _Lowering(typed_passes.NativeLowering):
    _name = "gridrisk_lowering"

    def run_pass(self, state: Any) -> Any:
        kind: Any = _InnerLibrary if state.flags.no_cpython_wrapper else _Library
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return cast(Any, super()).run_pass(state)


cast(Any, compiler_machinery).register_pass(mutates_CFG=True, analysis_only=False)(_Lowering)


class Compiler(compiler.CompilerBase):
    """numba's usual passes, with another last step."""

    def define_pipelines(self) -> list[Any]:
        pipeline = cast(Any, compiler.DefaultPassBuilder).define_nopython_pipeline(self.state)
        usual = typed_passes.NativeLowering
        pipeline.passes = [(_Lowering if each is usual else each, name) for each, name in pipeline.passes]
        pipeline.finalize()
        return [pipeline]
