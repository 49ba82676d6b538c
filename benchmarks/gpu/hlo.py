"""Count the launches, the bytes and the host's waits in a program compiled for a GPU."""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_SOLVER = re.compile(r'custom_call_target="[^"]*(solver|getrf|triangularSolve|cholesky|lu_pivots)')
_WORKSPACE = re.compile(r", s8\[\d+\]\S*\)$")  # cuBLAS's last result, which it need not touch
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_READS_A_PART = {"slice", "dynamic-slice", "gather"}


def _elements(sides: str) -> int:
    return math.prod(int(side) for side in sides.split(",") if side)


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def count(self) -> int:
        """The result's elements."""
        return sum(_elements(sides) for _, sides in _ARRAY.findall(self.shape))

    @property
    def size(self) -> int:
        """The result's bytes."""
        return sum(
            int(bits or 8) // 8 * _elements(sides) for bits, sides in _ARRAY.findall(self.shape)
        )

    @property
    def trips(self) -> int | None:
        """How often a loop runs, if the compiler knows."""
        found = _TRIPS.search(self.attributes)
        return int(found[1]) if found else None

    def called(self, *roles: str) -> list[str]:
        """The names of the computations that it calls in these roles."""
        listed = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(listed))


@dataclasses.dataclass(frozen=True)
class Cost:
    launches: int = 0
    bytes: int = 0
    waits: int = 0  # by the host, to learn which way a branch or a loop goes
    solver_calls: int = 0
    round_launches: int = 0  # in one round of each loop whose length is not known

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*map(sum, zip(*map(dataclasses.astuple, (self, other)), strict=True)))

    def __mul__(self, count: int) -> "Cost":
        return Cost(*(count * field for field in dataclasses.astuple(self)))


class Program:
    """The text of a compiled program, from `compiled.as_text()`."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        current: dict[str, Instruction] = {}
        for line in text.splitlines():
            if header := _COMPUTATION.match(line):
                current = self.computations[header[2]] = {}
                if header[1]:
                    self.entry = header[2]
            elif found := _INSTRUCTION.match(line):
                name, shape, opcode, operands, attributes = found.groups("")
                shape = _WORKSPACE.sub(")", shape) if "__cublas" in attributes else shape
                names = [operands] if opcode == "parameter" else re.findall(r"%([\w.-]+)", operands)
                current[name] = Instruction(name, shape, opcode, names, attributes)

    def time_loops(self, steps: set[int], within: str | None = None) -> Iterator[tuple[str, int]]:
        """Yield the body of each loop of any of these lengths, and how often that body runs.

        Of a branch, only the side with the most launches counts.
        """
        for each in self.computations[within or self.entry].values():
            if each.opcode == "while" and each.trips in steps:
                yield each.called("body")[0], each.trips
            elif each.opcode != "fusion" and (inner := self._inner(each)):
                for body, runs in self.time_loops(steps, inner):
                    yield body, runs * (each.trips or 1)

    def stretches(self, stride: int) -> Iterator[str]:
        """Yield the body of each loop of this length that an outermost, open-ended loop repeats."""
        for each in self.computations[self.entry].values():
            if each.opcode == "while" and each.trips is None:
                yield from (body for body, _ in self.time_loops({stride}, each.called("body")[0]))

    def cost(self, computation: str | None = None) -> Cost:
        """Return what one run of a computation costs, or of the whole program."""
        instructions = self.computations[computation or self.entry]
        return sum((self._cost_of(each, instructions) for each in instructions.values()), Cost())

    def _inner(self, each: Instruction) -> str | None:
        roles = "body", "branch_computations", "true_computation", "false_computation", "calls"
        inner = each.called(*roles, *["to_apply"] * (each.opcode == "call"))
        return max(inner, key=lambda name: self.cost(name).launches) if inner else None

    def _cost_of(self, each: Instruction, neighbours: dict[str, Instruction]) -> Cost:
        if each.opcode in _NO_LAUNCH or each.opcode.endswith("-done"):
            return Cost()
        if each.opcode.startswith("fusion"):
            return Cost(1, self._fused_bytes(each.called("calls")[0]))
        if (inner := self._inner(each)) is None:
            moved = each.size + sum(neighbours[name].size for name in each.operands)
            return Cost(1, moved, solver_calls=bool(_SOLVER.search(each.attributes)))
        cost = self.cost(inner)
        if each.opcode != "while":
            return cost + Cost(waits=each.opcode == "conditional")
        if each.trips is not None:
            return cost * each.trips
        test = self.cost(each.called("condition")[0])
        one_round = (cost + test).launches + cost.round_launches
        return test + Cost(waits=1, solver_calls=cost.solver_calls, round_launches=one_round)

    def _fused_bytes(self, fusion: str) -> int:
        """Count what a kernel reads and writes once, as if a cache served all repeats."""
        inside = self.computations[fusion]
        users: dict[str, list[Instruction]] = {name: [] for name in inside}
        for each in inside.values():
            for name in set(each.operands) & set(inside):
                users[name].append(each)

        used: dict[str, int] = {}  # how many elements of each array

        def used_by(user: Instruction, array: Instruction) -> int:
            first = user.operands[0] == array.name
            if user.opcode == "dynamic-update-slice" and first:  # in place
                return 0
            one_for_one = user.count == array.count or (user.opcode in _READS_A_PART and first)
            return used[user.name] if one_for_one else array.count

        for each in reversed(inside.values()):
            wanted = [used_by(user, each) for user in users[each.name]]
            used[each.name] = min(each.count, sum(wanted)) if wanted else each.count

        def written(result: Instruction) -> int:
            if result.opcode in ("tuple", "bitcast"):
                return sum(written(inside[name]) for name in result.operands)
            in_place = result.opcode == "dynamic-update-slice"
            return inside[result.operands[1]].size if in_place else result.size

        parameters = [each for each in inside.values() if each.opcode == "parameter"]
        read = sum(each.size * used[each.name] // max(each.count, 1) for each in parameters)
        return read + written(list(inside.values())[-1])
