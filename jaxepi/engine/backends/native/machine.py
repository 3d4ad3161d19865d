"""Compiling LLVM text into a function that Python can call, for the processor that it will run on.

The native back end writes a model's stepping loop in the language of the LLVM compiler, with a `FunctionBuilder`.
`module_text` wraps those lines as a function named "run", and `Function` compiles it in memory through llvmlite, LLVM's
Python binding. XLA, which is JAX's own compiler, is the other back end.

llvmlite is imported only when it is first needed. If it does not load, `Unsupported` is raised and XLA can serve.
"""

from __future__ import annotations

import ctypes
import os
import threading
import weakref
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from jaxepi.engine.backends.native.errors import Unsupported
from jaxepi.engine.backends.native.llvm.builder import FunctionBuilder

if TYPE_CHECKING:
    from llvmlite.binding import ExecutionEngine, TargetMachine
    from llvmlite.binding.context import ContextRef

# What LLVM may call where the processor has no instruction. It would abort the process if one were missing.
_C_FUNCTIONS = [
    "sin",
    "sinf",
    "cos",
    "cosf",
    "floor",
    "floorf",
    "ceil",
    "ceilf",
    "rint",
    "rintf",
    "round",
    "roundf",
    "fmod",
    "fmodf",
]
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)  # such a call releases the interpreter's lock
_compile_lock = threading.Lock()


class _FlushToZero(NamedTuple):
    """The LLVM text that makes a family of processors take subnormal numbers for zero, as XLA does.

    A dying epidemic is full of such tiny numbers, and some processors are very slow on them.
    """

    declarations: list[str]
    read_mode: list[str]  # defines %mode, the caller's floating-point mode, and %flushing, the same with flushing on
    set_mode: str  # with {} for either of those


# Bits of the floating-point control registers.
_X86_FLUSH_RESULTS = 1 << 15
_X86_FLUSH_OPERANDS = 1 << 6
_ARM_FLUSH = 1 << 24

_FLUSH_TO_ZERO = {
    "x86_64": _FlushToZero(
        declarations=["declare void @llvm.x86.sse.stmxcsr(i8*)", "declare void @llvm.x86.sse.ldmxcsr(i8*)"],
        read_mode=[
            "%slot = alloca i32",
            "%bytes = bitcast i32* %slot to i8*",
            "call void @llvm.x86.sse.stmxcsr(i8* %bytes)",
            "%mode = load i32, i32* %slot",
            f"%flushing = or i32 %mode, {_X86_FLUSH_RESULTS | _X86_FLUSH_OPERANDS}",
        ],
        set_mode="store i32 {}, i32* %slot\ncall void @llvm.x86.sse.ldmxcsr(i8* %bytes)",
    ),
    "aarch64": _FlushToZero(
        declarations=["declare i64 @llvm.aarch64.get.fpcr()", "declare void @llvm.aarch64.set.fpcr(i64)"],
        read_mode=["%mode = call i64 @llvm.aarch64.get.fpcr()", f"%flushing = or i64 %mode, {_ARM_FLUSH}"],
        set_mode="call void @llvm.aarch64.set.fpcr(i64 {})",
    ),
}


class Processor(NamedTuple):
    """A processor to compile for, as LLVM describes it."""

    triple: str  # such as "x86_64-unknown-linux-gnu"
    name: str  # such as "skylake"
    features: str  # such as "+avx,+avx2,-avx512f"

    @property
    def family(self) -> str:
        """The instruction set, such as "x86_64" or "aarch64"."""
        return self.triple.split("-")[0].replace("arm64", "aarch64")

    @property
    def doubles_per_register(self) -> int:
        """The number of double-precision numbers that fit in a vector register."""
        if self._has("avx512f"):
            return 8
        if self._has("avx"):
            return 4
        return 2

    @property
    def has_mask_registers(self) -> bool:
        """Whether the results of vector comparisons have registers of their own."""
        return self._has("avx512f")

    def _has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")


def this_processor() -> Processor:
    """Return this machine's processor, less any features that JAXEPI_CPU_WITHOUT lists, such as "avx512f,avx2"."""
    return _processor(os.environ.get("JAXEPI_CPU_WITHOUT", ""))


@cache
def _processor(without: str) -> Processor:
    """Describe this machine's processor, less the listed features. Raise Unsupported if its family is not served."""
    llvm = _llvm()
    try:
        available = dict(llvm.get_host_cpu_features())
    except RuntimeError:
        available = {}
    disabled = without.replace(",", " ").split()
    # LLVM reads the list in order, and turns off with a feature all that build on it. So the minus signs come last.
    features = [f"+{name}" for name, present in available.items() if present and name not in disabled]
    features += [f"-{name}" for name, present in available.items() if not present and name not in disabled]
    features += [f"-{name}" for name in disabled if name in available]
    processor = Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), ",".join(features))
    if processor.family not in _FLUSH_TO_ZERO:
        raise Unsupported(f"it serves x86-64 and ARM64 processors, and this one is {processor.family}")
    return processor


@cache
def _llvm() -> ModuleType:
    """Import llvmlite's binding and set it up. Raise Unsupported if it cannot compile and run code here."""
    try:
        import llvmlite.binding as llvm

        if llvm.llvm_version_info < (20,):  # later versions initialise themselves
            llvm.initialize()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        machine = llvm.Target.from_default_triple().create_target_machine()
        llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine).close()  # which lets LLVM see the C library
    except (ImportError, OSError, RuntimeError, AttributeError) as error:
        raise Unsupported(f"llvmlite does not load here ({error})") from None
    for name in needed_symbols(llvm.get_process_triple()):
        if not llvm.address_of_symbol(name):
            raise Unsupported(f"llvmlite cannot find the C library's {name}()")
    return llvm


def needed_symbols(triple: str) -> list[str]:
    """Return the functions that code for this platform may call. On Windows a large stack frame is probed by one."""
    if not any(system in triple for system in ("windows", "mingw", "cygwin")):
        return _C_FUNCTIONS
    is_gnu_on_x86 = triple.startswith("x86_64") and "msvc" not in triple
    return [*_C_FUNCTIONS, "___chkstk_ms" if is_gnu_on_x86 else "__chkstk"]


def module_text(builder: FunctionBuilder, processor: Processor) -> str:
    """Return the whole LLVM module of a finished function, which takes subnormal numbers for zero while it runs."""
    listing = builder.listing
    flush = _FLUSH_TO_ZERO[processor.family]
    lines = [
        *flush.declarations,
        *sorted(listing.declarations),
        # %given is the address of the arguments, and %abandoned that of the flag that tells the loop to give up.
        # Without this width, LLVM may split a 512-bit vector in two.
        'define void @run(i64 %given, i64 %abandoned) nounwind "min-legal-vector-width"="512" {',
        "entry:",
        *listing.stack_allocations,
        *flush.read_mode,
        flush.set_mode.format("%flushing"),
        *listing.needed_lines(),
        flush.set_mode.format("%mode"),
        "ret void",
        "}",
    ]
    return "\n".join(lines)


def target_machine(processor: Processor, **options: object) -> TargetMachine:
    """Return LLVM's code generator for `processor`. The options go to llvmlite's `create_target_machine`."""
    target = _llvm().Target.from_triple(processor.triple)
    return target.create_target_machine(processor.name, processor.features, **options)


class Function:
    """The machine code that is compiled from an LLVM module's text. Its memory is freed with this object.

    Attributes:
        address: Where the code lies, for other compiled code to call it.
        call: Runs the code, given the addresses of its arguments and of the flag that abandons it.
    """

    def __init__(self, text: str, processor: Processor) -> None:
        llvm = _llvm()
        with _compile_lock:
            context = llvm.create_context()  # the shared one would keep every constant for ever
            module = llvm.parse_assembly(text, context)
            module.triple = processor.triple
            module.verify()
            engine = llvm.create_mcjit_compiler(module, target_machine(processor, jit=True))
            engine.finalize_object()
        self.address: int = engine.get_function_address("run")
        self.call = _SIGNATURE(self.address)
        finalizer = weakref.finalize(self, _free, engine, context)
        finalizer.atexit = False  # at exit a thread may still be running the code


def _free(engine: ExecutionEngine, context: ContextRef) -> None:
    """Close the engine before its context, an order that the garbage collector would not keep."""
    engine.close()
    context.close()
