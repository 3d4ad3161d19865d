"""The processor, and LLVM: from a function's text to something that can be called."""

from __future__ import annotations

import ctypes
import os
import threading
import weakref
from functools import cache
from typing import Any, NamedTuple

from jaxepi.engine.backends.native.code import Code, Unsupported

# What LLVM may call where the processor has no instruction. It would abort the process if one were missing.
_C_FUNCTIONS = [
    name + suffix for name in ("sin", "cos", "floor", "ceil", "rint", "round", "fmod") for suffix in ("", "f")
]
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)  # such a call releases the interpreter

# As XLA does, take subnormal numbers for zero. A dying epidemic is full of them, and some processors crawl there.
_FLUSHING = {
    "x86_64": (
        ["declare void @llvm.x86.sse.stmxcsr(i8*)", "declare void @llvm.x86.sse.ldmxcsr(i8*)"],
        [
            "%slot = alloca i32",
            "%bytes = bitcast i32* %slot to i8*",
            "call void @llvm.x86.sse.stmxcsr(i8* %bytes)",
            "%mode = load i32, i32* %slot",
            f"%flushing = or i32 %mode, {1 << 15 | 1 << 6}",
        ],
        "store i32 {}, i32* %slot\ncall void @llvm.x86.sse.ldmxcsr(i8* %bytes)",
    ),
    "aarch64": (
        ["declare i64 @llvm.aarch64.get.fpcr()", "declare void @llvm.aarch64.set.fpcr(i64)"],
        ["%mode = call i64 @llvm.aarch64.get.fpcr()", f"%flushing = or i64 %mode, {1 << 24}"],
        "call void @llvm.aarch64.set.fpcr(i64 {})",
    ),
}
_lock = threading.Lock()


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def family(self) -> str:
        return self.triple.split("-")[0].replace("arm64", "aarch64")

    @property
    def doubles(self) -> int:
        """In a vector register."""
        return 8 if self._has("avx512f") else 4 if self._has("avx") else 2

    @property
    def has_mask_registers(self) -> bool:
        return self._has("avx512f")

    def _has(self, feature: str) -> bool:
        return f",+{feature}," in f",{self.features},"


def this_processor() -> Processor:
    """JAXEPI_CPU_WITHOUT lists features to leave unused, such as "avx512f,avx2"."""
    return _processor(os.environ.get("JAXEPI_CPU_WITHOUT", ""))


@cache
def _processor(without: str) -> Processor:
    llvm = _llvm()
    try:
        features = dict(llvm.get_host_cpu_features())
    except RuntimeError:
        features = {}
    unused = without.replace(",", " ").split()
    # LLVM reads the list in order, and turns off with a feature all that build on it.
    listed = [f"{'+' if has else '-'}{name}" for name, has in sorted(features.items(), key=lambda item: not item[1])]
    listed = [entry for entry in listed if entry[1:] not in unused] + [f"-{n}" for n in unused if n in features]
    processor = Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), ",".join(listed))
    if processor.family not in _FLUSHING:
        raise Unsupported(f"it serves x86-64 and ARM64 processors, and this one is {processor.family}")
    return processor


@cache
def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm

        if llvm.llvm_version_info < (20,):
            llvm.initialize()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        machine = llvm.Target.from_default_triple().create_target_machine()
        llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine).close()  # which lets LLVM see the C library
    except (ImportError, OSError, RuntimeError, AttributeError) as error:
        raise Unsupported(f"llvmlite does not load here ({error})") from None
    if missing := [name for name in _C_FUNCTIONS if not llvm.address_of_symbol(name)]:
        raise Unsupported(f"llvmlite cannot find the C library's {missing[0]}()")
    return llvm


def module_text(code: Code, processor: Processor) -> str:
    declarations, read_mode, set_mode = _FLUSHING[processor.family]
    head = 'define void @run(i64 %given, i64 %abandoned) nounwind "min-legal-vector-width"="512" {\nentry:'
    body = [
        *code.allocations,
        *read_mode,
        set_mode.format("%flushing"),
        *code.body(),
        set_mode.format("%mode"),
        "ret void",
    ]
    return "\n".join([*declarations, *sorted(code.declarations), head, *body, "}"])


def target_machine(processor: Processor, **options: Any) -> Any:
    return (
        _llvm()
        .Target.from_triple(processor.triple)
        .create_target_machine(processor.name, processor.features, **options)
    )


class Function:
    """Compiled code. Its memory is freed with it."""

    def __init__(self, text: str, processor: Processor) -> None:
        llvm = _llvm()
        with _lock:
            context = llvm.create_context()  # the shared one would keep every constant for ever
            module = llvm.parse_assembly(text, context)
            module.triple = processor.triple
            module.verify()
            engine = llvm.create_mcjit_compiler(module, target_machine(processor, jit=True))
            engine.finalize_object()
        self.call = _SIGNATURE(engine.get_function_address("run"))
        weakref.finalize(self, _close, engine, context).atexit = False  # at exit a thread may still be running it


def _close(engine: Any, context: Any) -> None:
    """In this order, which the garbage collector would not keep."""
    engine.close()
    context.close()
