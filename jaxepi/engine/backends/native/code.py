"""Writing one LLVM function as text: values, arithmetic, memory, loops and branches.

LLVM's optimiser is not run, as it would double the time to compile. Its three useful jobs are done here: an instruction
is written once, outside every loop that it does not depend on, and only if something needs it.
"""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any, ClassVar

import numpy as np

BOOL, INT32, INT64, FLOAT32, FLOAT64 = map(np.dtype, ("bool", "int32", "int64", "float32", "float64"))
TYPES = {
    BOOL: "i1",
    FLOAT32: "float",
    FLOAT64: "double",
    **{np.dtype(f"{sign}int{bits}"): f"i{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
_NAME, _ON_THE_HEAP = re.compile(r"%v\d+"), re.compile(r"HEAP(\d+)")
ALIGNMENT = 64  # bytes, so that no vector straddles two lines of the cache


class Unsupported(Exception):
    """Why this back end cannot run a kernel."""


@dataclass(eq=False)
class Scope:
    """The body of the function, of a loop or of a branch."""

    depth: int
    floor: int  # the depth of the innermost branch, out of which nothing moves
    label: str  # of the block being written
    lines: list[str] = field(default_factory=list)
    open: bool = True


@dataclass(eq=False, slots=True)
class Value:
    """One number in each lane. With one lane, it is the same for all paths."""

    code: Code
    text: str
    dtype: np.dtype
    lanes: int
    scope: Scope
    number: Any = None  # if it is a constant
    shape: ClassVar[tuple[int, ...]] = ()  # it stands for an array with no axes

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    def __add__(self, other: Any) -> Value:
        return self.code.binary("add", self, other)

    def __sub__(self, other: Any) -> Value:
        return self.code.binary("sub", self, other)

    def __mul__(self, other: Any) -> Value:
        return self.code.binary("mul", self, other)

    def __and__(self, other: Any) -> Value:
        return self.code.binary("and", self, other)

    def __or__(self, other: Any) -> Value:
        return self.code.binary("or", self, other)

    def __xor__(self, other: Any) -> Value:
        return self.code.binary("xor", self, other)

    def __lt__(self, other: Any) -> Value:
        return self.code.compare("lt", self, other)

    def __gt__(self, other: Any) -> Value:
        return self.code.compare("gt", self, other)

    def equals(self, other: Any) -> Value:
        return self.code.compare("eq", self, other)


def type_of(dtype: np.dtype, lanes: int) -> str:
    return TYPES[dtype] if lanes == 1 else f"<{lanes} x {TYPES[dtype]}>"


class Code:
    """The function `void run(int64 *arguments, int32 *abandoned)`. Addresses are plain integers."""

    def __init__(self, most_instructions: int, mask_type: np.dtype | None, written_out: float = math.inf) -> None:
        """`mask_type` is the usual precision, on a processor that keeps the results of tests in vector registers.

        An array of up to `written_out` entries has instructions for each. A larger one has loops, and needs `heap`.
        """
        self.written_out, self.heap_size = written_out, 0
        self.heap: Value | None = None  # the address of `heap_size` bytes, which is known once `body` has been called
        self._tables: dict[bytes, Value] = {}
        self._mask_type = mask_type
        self._masks: dict[str, Value] = {}
        self._scopes = [Scope(0, 0, "entry")]
        self._names, self._most = count(), most_instructions
        self._known: dict[str, Value] = {}
        self._constants: dict[tuple[Any, ...], Value] = {}
        self._removable: dict[str, str] = {}  # by name, the instructions that have no effect but their value
        self.declarations: set[str] = set()
        self.allocations: list[str] = []
        self.arguments, self._abandoned = (Value(self, n, INT64, 1, self._scopes[0]) for n in ("%given", "%abandoned"))

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        if (found := self._constants.get(key := (repr(number), dtype))) is None:
            if dtype not in TYPES:
                raise Unsupported(f"it has no arithmetic in {dtype}")
            number = np.array(number).astype(dtype).item()
            text = "0x" + struct.pack(">d", number).hex() if dtype.kind == "f" else str(int(number))
            found = self._constants[key] = Value(self, text, dtype, 1, self._scopes[0], number)
        return found

    def pure(self, text: str, dtype: np.dtype, lanes: int, *operands: Value) -> Value:
        """An instruction that is safe to run at any time, and gives the same each time."""
        if (found := self._known.get(text)) is None or not found.scope.open:
            depth = max(self._scopes[-1].floor, *(operand.scope.depth for operand in operands))
            found = self._known[text] = self._define(text, dtype, lanes, self._scopes[depth])
        return found

    def here(self, text: str, dtype: np.dtype, lanes: int) -> Value:
        """An instruction that must stay where it is written."""
        return self._define(text, dtype, lanes, self._scopes[-1])

    def effect(self, text: str) -> None:
        self._scopes[-1].lines.append(text)

    def _define(self, text: str, dtype: np.dtype, lanes: int, scope: Scope) -> Value:
        if (number := next(self._names)) > self._most:
            raise Unsupported("the model is too large to be written out as one loop")
        name = f"%v{number}"
        self._removable[name] = line = f"{name} = {text}"
        scope.lines.append(line)
        return Value(self, name, dtype, lanes, scope)

    # Arithmetic

    def spread(self, value: Value, lanes: int) -> Value:
        if value.lanes == lanes:
            return value
        if value.number and value.dtype.kind == "f":
            # Hidden from LLVM it waits on the stack, as an operand. A known constant is built anew at each use.
            value = self.intrinsic("arithmetic.fence", value)
        if value.number is not None:
            return Value(self, f"<{', '.join([str(value)] * lanes)}>", value.dtype, lanes, value.scope)
        vector = type_of(value.dtype, lanes)
        first = self.pure(f"insertelement {vector} undef, {value}, i32 0", value.dtype, lanes, value)
        return self.shuffle(first, [0] * lanes)

    def shuffle(self, value: Value, order: Sequence[int]) -> Value:
        if len(order) == 1:
            return self.pure(f"extractelement {value}, i32 {order[0]}", value.dtype, 1, value)
        mask = f"<{len(order)} x i32> <{', '.join(f'i32 {lane}' for lane in order)}>"
        return self.pure(f"shufflevector {value}, {value.type} undef, {mask}", value.dtype, len(order), value)

    def vector(self, values: Sequence[Value]) -> Value:
        """With one of `values` in each lane."""
        dtype, lanes = values[0].dtype, len(values)
        if all(value.number is not None for value in values):
            return Value(self, f"<{', '.join(map(str, values))}>", dtype, lanes, self._scopes[0])
        built = Value(self, "undef", dtype, lanes, self._scopes[0])
        for lane, value in enumerate(values):
            built = self.pure(f"insertelement {built}, {value}, i32 {lane}", dtype, lanes, built, value)
        return built

    def alike(self, *operands: Any) -> list[Value]:
        """In one number of lanes. A plain number takes the type of the first Value."""
        dtype = next(operand.dtype for operand in operands if isinstance(operand, Value))
        values = [operand if isinstance(operand, Value) else self.constant(operand, dtype) for operand in operands]
        lanes = max(value.lanes for value in values)
        return [self.spread(value, lanes) for value in values]

    def binary(self, opcode: str, a: Any, b: Any) -> Value:
        a, b = self.alike(a, b)
        if opcode == "and" and a.number is not None and b.number is not None:  # so that what follows can be shared
            return self.constant(a.number & b.number, a.dtype)
        if a.dtype == BOOL and a.lanes > 1 and self._mask_type:
            joined = self.binary(opcode, self._mask(a), self._mask(b))
            self._masks[(test := joined < 0).text] = joined
            return test
        if a.dtype.kind == "f":
            opcode = f"f{opcode} contract"  # a product and a sum may round as one, as under XLA
        return self.pure(f"{opcode} {a}, {b.text}", a.dtype, a.lanes, a, b)

    def _mask(self, test: Value) -> Value:
        """All ones where `test` holds, behind a fence. LLVM would pack tests into narrow lanes to join them."""
        assert self._mask_type
        if (found := self._masks.get(test.text)) is None:
            whole = np.dtype(f"int{8 * self._mask_type.itemsize}")
            ones = self.cast("bitcast", self.cast("sext", test, whole), self._mask_type)
            found = self.cast("bitcast", self.intrinsic("arithmetic.fence", ones), whole)
        return found

    def compare(self, relation: str, a: Any, b: Any) -> Value:
        a, b = self.alike(a, b)
        if a.dtype.kind == "f":
            opcode = "fcmp une" if relation == "ne" else f"fcmp o{relation}"
        else:
            opcode = f"icmp {'' if relation in ('eq', 'ne') else 's' if a.dtype.kind == 'i' else 'u'}{relation}"
        return self.pure(f"{opcode} {a}, {b.text}", BOOL, a.lanes, a, b)

    def select(self, test: Value, a: Any, b: Any) -> Value:
        if a is b:
            return a
        if test.number is not None and isinstance(chosen := a if test.number else b, Value):
            return chosen
        a, b = self.alike(a, b)
        if test.lanes > 1:
            a, b = self.spread(a, test.lanes), self.spread(b, test.lanes)
        return self.pure(f"select {test}, {a}, {b}", a.dtype, a.lanes, test, a, b)

    def cast(self, opcode: str, value: Value, dtype: np.dtype) -> Value:
        if TYPES[dtype] == TYPES[value.dtype]:
            return Value(self, value.text, dtype, value.lanes, value.scope)
        return self.pure(f"{opcode} {value} to {type_of(dtype, value.lanes)}", dtype, value.lanes, value)

    def convert(self, value: Value, dtype: np.dtype) -> Value:
        given, grows = value.dtype.kind, dtype.itemsize > value.dtype.itemsize or value.dtype == BOOL
        if dtype == value.dtype:
            return value
        if dtype not in TYPES:
            raise Unsupported(f"it has no arithmetic in {dtype}")
        if dtype == BOOL:
            return self.compare("ne", value, 0)
        if given == "f" and dtype.kind != "f":  # it saturates, and NaN is 0
            return self.intrinsic(f"fpto{'s' if dtype.kind == 'i' else 'u'}i.sat", value, dtype=dtype)
        if value.number is not None:
            with np.errstate(over="ignore"):
                return self.constant(value.dtype.type(value.number), dtype)
        if given == "f":
            return self.cast("fpext" if grows else "fptrunc", value, dtype)
        if given == "b":
            return self.select(value, self.constant(1, dtype), 0)
        if dtype.kind == "f":
            return self.cast("sitofp" if given == "i" else "uitofp", value, dtype)
        return self.cast("trunc" if not grows else "sext" if given == "i" else "zext", value, dtype)

    def intrinsic(self, name: str, value: Value, dtype: np.dtype | None = None) -> Value:
        """LLVM's own function of one value. `dtype` is that of its result, if that differs."""
        kinds = [value.dtype] if dtype is None else [dtype, value.dtype]
        vector = f"v{value.lanes}" * (value.lanes > 1)
        suffixes = (f".{vector}{'f' if kind.kind == 'f' else 'i'}{8 * kind.itemsize}" for kind in kinds)
        head = f"{type_of(kinds[0], value.lanes)} @llvm.{name}{''.join(suffixes)}"
        self.declarations.add(f"declare {head}({value.type})")
        return self.pure(f"call {head}({value})", kinds[0], value.lanes, value)

    def across_lanes(self, combine: Callable[[Value, Value], Value], value: Value) -> Value:
        while half := value.lanes // 2:
            value = combine(self.shuffle(value, range(half)), self.shuffle(value, range(half, 2 * half)))
        return value

    def any_lane(self, test: Value) -> Value:
        if test.lanes == 1:
            return test
        bits = self.pure(f"bitcast {test} to i{test.lanes}", BOOL, 1, test)
        return self.pure(f"icmp ne i{test.lanes} {bits.text}, 0", BOOL, 1, bits)

    # Memory

    def scratch(self, size: int) -> Value:
        """The address of so many bytes."""
        if self.heap:  # it takes up room only if it is needed
            return self._define(f"add {self.heap}, HEAP{size}", INT64, 1, self._scopes[0])
        name = f"%scratch{next(self._names)}"
        self.allocations.append(f"{name} = alloca [{size} x i8], align 64")
        return self._define(f"ptrtoint [{size} x i8]* {name} to i64", INT64, 1, self._scopes[0])

    def table(self, content: bytes) -> Value:
        """The address of constants."""
        if content not in self._tables:
            name, kind, escaped = f"@table{len(self._tables)}", f"[{len(content)} x i8]", content.hex("\\")
            self.declarations.add(f'{name} = private constant {kind} c"\\{escaped}", align 8')
            self._tables[content] = self._define(f"ptrtoint {kind}* {name} to i64", INT64, 1, self._scopes[0])
        return self._tables[content]

    def fresh(self, address: Value, after: Value | None = None) -> Value:
        """`address`, for memory that has changed: no load from it is moved up or shared with an earlier one.

        If it is needed, so are the stores that it comes `after`.
        """
        return self.here(f"add {address}, 0" + (f" ; {after.text}" if after else ""), INT64, 1)

    def if_needed(self, write: Callable[[], None]) -> Value:
        """`write` ends in a store, which is dropped unless something comes `after` this."""
        write()
        return self.here(f"add i64 0, 0\n{self._scopes[-1].lines.pop()}", INT64, 1)

    def load(self, address: Value, dtype: np.dtype, lanes: int = 1) -> Value:
        stored = np.dtype("uint8") if dtype == BOOL else dtype
        kind, pointer = type_of(stored, lanes), self._pointer(address, type_of(stored, lanes))
        text = f"load {kind}, {kind}* {pointer.text}, align {stored.itemsize}"
        return self.convert(self.pure(text, stored, lanes, pointer), dtype)

    def store(self, address: Value, value: Value) -> None:
        value = self.convert(value, np.dtype("uint8")) if value.dtype == BOOL else value
        pointer = self._pointer(address, value.type)
        self.effect(f"store {value}, {value.type}* {pointer.text}, align {value.dtype.itemsize}")

    def _pointer(self, address: Value, kind: str) -> Value:
        return self.pure(f"inttoptr {address} to {kind}*", INT64, 1, address)

    # Control

    def loop(self, start: Sequence[Value], test: Callable[..., Value], body: Callable[..., Any]) -> list[Value]:
        """Go on while any lane does, or until the run is abandoned. A lane that has finished keeps its values."""
        lanes = [value.lanes for value in start]
        while True:
            head, inside, after = (f"b{next(self._names)}" for _ in range(3))
            with self._scope(head, branch=False) as scope:
                carried = [self.here("", value.dtype, width) for value, width in zip(start, lanes)]
                going = test(*carried)
                flag = self.here(f"load volatile i32, i32* {self._pointer(self._abandoned, 'i32').text}", INT32, 1)
                self.effect(f"br {self.any_lane(going) & flag.equals(0)}, label %{inside}, label %{after}\n{inside}:")
                scope.label = inside
                new = list(body(*carried) or ())
                if going.lanes > 1:
                    new = [self.select(going, value, old) for value, old in zip(new, carried)]
                # A value that starts the same in all lanes may not stay so. Then the loop is written again.
                if (found := [max(value.lanes, width) for value, width in zip(new, lanes)]) == lanes:
                    new = [self.spread(value, width) for value, width in zip(new, lanes)]
                    break
            lanes = found
        outer, first = self._scopes[-1], [self.spread(value, width) for value, width in zip(start, lanes)]
        for i, (value, old, turned) in enumerate(zip(carried, first, new)):
            scope.lines[i] = self._phi(value, {outer.label: old, scope.label: turned})
        outer.lines += [f"br label %{head}\n{head}:", *scope.lines, f"br label %{head}\n{after}:"]
        outer.label = after
        return [Value(self, value.text, value.dtype, value.lanes, outer) for value in carried]

    def repeat(self, first: Any, last: Any, body: Callable[..., Any], start: Sequence[Value] = ()) -> list[Value]:
        """`body(index, *carried)` for each index from `first` up to `last`."""
        first = first if isinstance(first, Value) else self.constant(first, INT64)
        return self.loop([first, *start], lambda i, *_: i < last, lambda i, *x: [i + 1, *(body(i, *x) or ())])[1:]

    def branch(self, test: Value, then: Callable[[], Any], otherwise: Callable[[], Any] = list) -> list[Value]:
        """`test` is the same in all lanes. Each side gives as many values as the other."""
        *labels, after = (f"b{next(self._names)}" for _ in range(3))
        sides = []
        for label, write in zip(labels, (then, otherwise)):
            with self._scope(label, branch=True) as scope:
                sides.append((scope, list(write() or ())))
        lanes = [max(a.lanes, b.lanes) for a, b in zip(sides[0][1], sides[1][1], strict=True)]
        outer = self._scopes[-1]
        outer.lines.append(f"br {test}, label %{labels[0]}, label %{labels[1]}")
        for label, (scope, values) in zip(labels, sides):
            with self._reopened(scope):
                values[:] = map(self.spread, values, lanes)
            outer.lines += [f"{label}:", *scope.lines, f"br label %{after}"]
        outer.lines.append(f"{after}:")
        outer.label, results = after, []
        for i, width in enumerate(lanes):
            results.append(self.here("", sides[0][1][i].dtype, width))
            outer.lines[-1] = self._phi(results[-1], {scope.label: values[i] for scope, values in sides})
        return results

    def _phi(self, value: Value, sources: dict[str, Value]) -> str:
        choices = ", ".join(f"[{source.text}, %{label}]" for label, source in sources.items())
        self._removable[value.text] = line = f"{value.text} = phi {value.type} {choices}"
        return line

    def _scope(self, label: str, branch: bool) -> Any:
        depth = len(self._scopes)
        return self._reopened(Scope(depth, depth if branch else self._scopes[-1].floor, label))

    @contextmanager
    def _reopened(self, scope: Scope) -> Iterator[Scope]:
        self._scopes.append(scope)
        scope.open = True
        try:
            yield scope
        finally:
            self._scopes.pop().open = False

    def body(self) -> list[str]:
        """The instructions that are needed, in order."""
        lines = self._scopes[0].lines
        needed: set[str] = set()
        waiting = [line for line in lines if not line.startswith("%v")]
        while waiting:
            for name in _NAME.findall(waiting.pop()):
                if name not in needed:
                    needed.add(name)
                    waiting.append(self._removable[name])
        kept = [line for line in lines if not line.startswith("%v") or line[: line.index(" ")] in needed]
        self.heap_size = 0
        return [_ON_THE_HEAP.sub(self._allot, line) if "HEAP" in line else line for line in kept]

    def _allot(self, request: re.Match[str]) -> str:
        offset = self.heap_size
        self.heap_size += (-(-int(request[1]) // ALIGNMENT) | 1) * ALIGNMENT  # an odd number of lines spreads them
        return str(offset)
