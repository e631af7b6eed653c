"""What a program compiled for a GPU would cost, counted from its text. It measures nothing."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# An H100: seconds for a launch, for a byte of memory traffic, and for an operation.
RATES = np.array([5e-6, 1 / 3.35e12, 1 / 33e12])
UNKNOWN_STEPS = 2  # counted for a loop of unknown length

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_READS_A_PART = {"slice", "dynamic-slice", "gather"}
_WRITES_A_PART = {"dynamic-update-slice": 1, "scatter": 2}  # by the operand that is written
_ONLY_MOVES = {"broadcast", "transpose", "reshape", "copy", "concatenate", "pad", "iota", "reverse"}
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def dimensions(self) -> list[int]:
        """Of its first result."""
        return [int(each) for each in _ARRAY.findall(self.shape)[0][1].split(",") if each]

    @property
    def size(self) -> int:
        return math.prod(self.dimensions)

    @property
    def bytes(self) -> int:
        arrays = _ARRAY.findall(self.shape)
        if self.kind == "custom-call":  # the rest is workspace
            arrays = arrays[:1]
        return sum(
            int(bits or 8) // 8 * math.prod(int(each) for each in sizes.split(",") if each)
            for bits, sizes in arrays
        )

    def calls(self, role: str) -> list[str]:
        found = re.search(rf"\b{role}=(\{{.*?\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []

    @property
    def steps(self) -> int | None:
        found = re.search(r'known_trip_count":\{"n":"(\d+)"', self.attributes)
        return found and int(found[1])


class Launch(NamedTuple):
    instruction: Instruction
    counts: np.ndarray  # launches, bytes and operations, over all the steps of its loops
    when: str  # "always", "refit" or "replan"


class Program:
    def __init__(self, text: str) -> None:
        line = r"^  (?:ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*|)$"
        self.parts: dict[str, dict[str, Instruction]] = {}
        for entry, name, body in re.findall(
            r"^(ENTRY )?%([\w.-]+) \(.*\{\n((?:  .*\n)*)", text, flags=re.M
        ):
            self.parts["" if entry else name] = {
                each[0]: Instruction(*each[:3], re.findall(r"%([\w.-]+)", each[3]), each[4])
                for each in re.findall(line, body, flags=re.M)
            }
        loops = [each for each in self.parts[""].values() if each.kind == "while"]
        (self.season,) = next(each for each in loops if each.steps is None).calls("body")

    def launches(self, name: str, times: int = 1, when: str = "always") -> Iterator[Launch]:
        """A conditional counts as all its branches.

        The one that factors matrices is the refit, and another within a loop is a new plan.
        """
        for each in self.parts[name].values():
            if each.kind == "while":
                steps = times * (each.steps or UNKNOWN_STEPS)
                yield Launch(each, np.zeros(3), when)
                yield from self.launches(*each.calls("body"), steps, when)
                if each.steps is None:
                    yield from self.launches(*each.calls("condition"), steps, when)
            elif each.kind == "conditional":
                roles = "branch_computations", "true_computation", "false_computation"
                for branch in (name for role in roles for name in each.calls(role)):
                    refits = any(is_solver(x.instruction) for x in self.launches(branch))
                    kind = "refit" if refits else "replan" if times > 1 else when
                    yield from self.launches(branch, times, kind if when == "always" else when)
            elif each.kind in ("call", "async-start"):
                yield from self.launches(*each.calls("(?:to_apply|calls)"), times, when)
            elif each.kind not in _FREE and not each.kind.endswith("-done"):
                counts = 1, self._bytes(name, each), self._operations(name, each)
                yield Launch(each, times * np.array(counts, float), when)

    def _bytes(self, name: str, kernel: Instruction) -> int:
        """A table that a kernel only slices, or updates in place, counts for that part."""
        if kernel.kind != "fusion":
            return kernel.bytes + sum(self.parts[name][each].bytes for each in kernel.operands)
        inner = self.parts[kernel.calls("calls")[0]]

        def read(array: Instruction) -> int:
            total = 0
            for user in (each for each in inner.values() if array.name in each.operands):
                is_table = user.operands[0] == array.name
                if user.kind == "bitcast":
                    total += read(user)
                elif not (is_table and user.kind in _WRITES_A_PART):
                    total += user.bytes if is_table and user.kind in _READS_A_PART else array.bytes
            return min(total, array.bytes)

        def written(result: Instruction) -> int:
            if result.kind in ("tuple", "bitcast"):
                return sum(written(inner[each]) for each in result.operands)
            if result.kind in _WRITES_A_PART:
                return inner[result.operands[_WRITES_A_PART[result.kind]]].bytes
            return result.bytes

        parameters = (each for each in inner.values() if each.kind == "parameter")
        return sum(map(read, parameters)) + written(list(inner.values())[-1])

    def _operations(self, name: str, each: Instruction) -> float:
        operands = [self.parts[name][operand] for operand in each.operands]
        if each.kind == "fusion":
            (inner,) = each.calls("calls")
            return sum(self._operations(inner, part) for part in self.parts[inner].values())
        if each.kind in {*_FREE, *_READS_A_PART, *_WRITES_A_PART, *_ONLY_MOVES}:
            return 0
        if axes := re.search(r"lhs_contracting_di\w+\W+([\d,\"]*)", each.attributes):
            lengths = (operands[0].dimensions[int(x)] for x in re.findall(r"\d+", axes[1]))
            return 2 * each.size * math.prod(lengths)
        if is_solver(each):
            return each.size * each.dimensions[-1]
        if each.kind == "sort":
            return each.size * math.log2(each.dimensions[-1]) ** 2
        if window := re.search(r"window=\{size=([\dx]+)", each.attributes):
            return each.size * math.prod(map(int, window[1].split("x")))
        return sum(x.size for x in operands) if each.kind == "reduce" else each.size


def is_solver(each: Instruction) -> bool:
    target = re.search(r'custom_call_target="(.*?)"', each.attributes)
    return bool(target and re.search("solver|cholesky|triangular", target[1], flags=re.I))
