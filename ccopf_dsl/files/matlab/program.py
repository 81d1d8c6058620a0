"""Works out the values that a `.m` file assigns. Nothing in the file is executed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen

from ccopf_dsl.files.matlab import arithmetic
from ccopf_dsl.files.matlab.arithmetic import Matrix, Subscript, scalar
from ccopf_dsl.files.matlab.scanner import Excess, Refusal, Scanner
from ccopf_dsl.files.matlab.syntax import (
    BROKEN,
    EVERY,
    MOST_DEPTH,
    Assignment,
    Brackets,
    Chain,
    If,
    Node,
    Parser,
    Reference,
    Statement,
    Unary,
    note,
)
from ccopf_dsl.files.text import shorten

MOST_WORK = 100_000_000
"""Cells computed by a whole file, which bounds its time and memory."""
_OBJECT_WORK = 100


@frozen
class Library:
    """What a program may use beyond arithmetic."""

    indices: Mapping[str, Mapping[str, int]]
    """Functions that return constants one by one. `define_constants` defines them all."""
    structs: Mapping[str, Mapping[str, int]]
    """Functions that return constants as a struct."""
    switches: Sequence[str]
    """Functions that, called with a struct and 'on', change none of its data."""


class Outcome(NamedTuple):
    """`lines` has the line of each row of a variable or field. `whole` is false if a value is missing."""

    outputs: list[str]
    variables: dict[str, Any]
    lines: dict[tuple[str, ...], Sequence[int]]
    refusals: list[Refusal]
    whole: bool


class _Follows(Exception):
    """A fault that follows from one already reported."""


def run(text: str, library: Library) -> Outcome:
    machine, scanner = _Machine(library), None
    outputs: list[str] = []
    try:
        scanner = Scanner(text)
        outputs, statements = Parser(scanner, machine.refusals).program()
        machine.run(statements)
        machine.refusals.sort(key=lambda refusal: refusal.line)
    except Refusal as refusal:
        machine.refusals.append(refusal)
        machine.whole = False
    except Excess as excess:
        machine.refusals.append(Refusal(str(excess), machine.line or (scanner.token.line if scanner else 0)))
        machine.whole = False
    return Outcome(outputs, machine.variables, machine.lines, machine.refusals, machine.whole)


class _Machine:
    def __init__(self, library: Library) -> None:
        self.variables: dict[str, Any] = {}
        self.lines: dict[tuple[str, ...], Sequence[int]] = {}
        self.refusals: list[Refusal] = []
        self.whole, self.line = True, 0
        self._library, self._work = library, 0
        self._failed: set[tuple[str, ...]] = set()
        self._end: int | None = None

    def run(self, statements: list[Statement]) -> bool:
        """Whether the program goes on after these statements."""
        for statement in statements:
            self.line = statement.line
            try:
                if not self._step(statement):
                    return False
            except (Refusal, _Follows) as fault:
                if isinstance(fault, Refusal):
                    note(self.refusals, Refusal(fault.message, fault.line or self.line))
                self._failed.update(map(_path, statement.targets) if isinstance(statement, Assignment) else ())
                self.whole = False
        return True

    def _step(self, statement: Statement) -> bool:
        if isinstance(statement, If):
            return self.run(next((block for test, block in statement.branches if self._holds(test)), []))
        if isinstance(statement, Assignment):
            self._assign(statement.targets, statement.value)
        elif statement.word == "return":
            return False
        else:
            for constants in self._library.indices.values():
                self.variables.update({name: self._charge(scalar(value)) for name, value in constants.items()})
        return True

    def _holds(self, test: Node) -> bool:
        value = arithmetic.numeric(self._value(test))
        self._charge(value)
        return bool(value.size and value.all())

    def _assign(self, targets: list[Reference], node: Node) -> None:
        if isinstance(node, Reference) and node.name in self._library.indices and node.steps in ((), ([],)):
            values = list(self._library.indices[node.name].values())
            if len(targets) > len(values):
                raise Refusal(f"{node.name} has {len(values)} outputs, not {len(targets)}")
            for target, value in zip(targets, values, strict=False):
                self._assign([target], float(value))
        elif len(targets) > 1 and node is not BROKEN:
            raise Refusal(f"several outputs are read only from {', '.join(self._library.indices)}")
        elif targets[0].steps and isinstance(subscripts := targets[0].steps[-1], list):
            self._assign_cells(Reference(targets[0].name, targets[0].steps[:-1]), subscripts, node)
        else:
            self._assign_whole(targets[0], node)

    def _assign_whole(self, target: Reference, node: Node) -> None:
        path = _path(target)
        value = self._value(node)
        # Each variable owns its matrices, so that cells can be assigned in place.
        self._holder(target)[path[-1]] = self._copy(value, len(path))
        rows = len(value) if isinstance(value, np.ndarray) else 1
        known: Sequence[int] = node.lines if isinstance(node, Brackets) else ()
        if isinstance(node, Reference):
            known = self.lines.get(_path(node), ())
        self.lines[path] = known if len(known) == rows else [self.line] * rows

    def _assign_cells(self, target: Reference, nodes: list[Node], node: Node) -> None:
        path, value, holder = _path(target), self._value(node), self._holder(target)
        if path in self._failed:
            raise _Follows
        matrix, lines = holder.get(path[-1], np.zeros((0, 0))), self.lines.get(path, ())
        subscripts = self._subscripts(matrix, nodes)
        if isinstance(node, Brackets) and not node.rows:
            matrix, kept = arithmetic.remove(matrix, subscripts)
            lines = [lines[row] for row in kept.tolist() if row < len(lines)]
            self._spend(matrix.size + 10 * len(lines))
        else:
            matrix, written = arithmetic.put(matrix, subscripts, value)
            self._spend(written)
        if len(lines) < len(matrix):
            lines = [*lines, *[self.line] * (len(matrix) - len(lines))]
        holder[path[-1]], self.lines[path] = matrix, lines

    def _holder(self, target: Reference) -> dict[str, Any]:
        """The struct, made if need be, that holds the target's last field."""
        path, holder = _path(target), self.variables
        if len(path) <= len(target.steps):
            raise Refusal("arrays of structs are not read")
        if len(path) > MOST_DEPTH:
            raise Excess(f"structs are nested past the limit of {MOST_DEPTH} levels")
        for name in path[:-1]:
            if isinstance(held := holder.get(name), np.ndarray) and not held.size:
                del holder[name]
            holder = holder.setdefault(name, {})
            if not isinstance(holder, dict):
                raise Refusal(f"{shorten(name)} is not a struct")
        return holder

    def _copy(self, value: Any, depth: int) -> Any:
        if depth > MOST_DEPTH:
            raise Excess(f"structs and cells are nested past the limit of {MOST_DEPTH} levels")
        self._charge(value)
        if isinstance(value, dict):
            return {name: self._copy(field, depth + 1) for name, field in value.items()}
        if isinstance(value, str):
            return value
        copy = value.copy()
        if copy.dtype == object:
            self._spend(10 * copy.size)
            for position, cell in enumerate(value.flat):
                if isinstance(cell, np.ndarray | dict):
                    copy[divmod(position, copy.shape[1])] = self._copy(cell, depth + 1)
        return copy

    def _charge(self, value: Any) -> Any:
        self._spend(value.size if isinstance(value, np.ndarray) else len(value))
        return value

    def _spend(self, cells: int) -> None:
        self._work += cells + _OBJECT_WORK
        if self._work > MOST_WORK:
            raise Excess(f"the arithmetic passes the limit of {MOST_WORK:,} computed cells")

    def _value(self, node: Node) -> Any:
        if isinstance(node, float | str):
            return node if isinstance(node, str) else scalar(node)
        if isinstance(node, Reference):
            return self._reference(node)
        if isinstance(node, Unary):
            return self._charge(arithmetic.unary(node.operator, self._value(node.operand)))
        if isinstance(node, Chain):
            return self._chain(node)
        return self._charge(self._table(node))

    def _chain(self, chain: Chain) -> Matrix:
        if chain.operators[0] == ":":
            result: Matrix = self._charge(arithmetic.span([self._value(operand) for operand in chain.operands]))
            return result
        result = self._value(chain.operands[0])
        for operator, operand in zip(chain.operators, chain.operands[1:], strict=True):
            result = self._charge(arithmetic.binary(operator, result, self._value(operand)))
        return result

    def _reference(self, node: Reference) -> Any:
        path, steps = _path(node), list(node.steps)
        if node is BROKEN or (self._failed and (path in self._failed or path[:1] in self._failed)):
            raise _Follows
        if node.name in self.variables:
            value = self.variables[node.name]
        else:
            value = self._builtin(node.name, steps.pop(0) if steps and isinstance(steps[0], list) else [])
        for step in steps:
            if isinstance(step, list):
                value = self._charge(arithmetic.take(value, self._subscripts(value, step)))
            elif isinstance(value, dict) and step in value:
                value = value[step]
            else:
                raise Refusal(f"{shorten('.'.join(path))} is not defined")
        return value

    def _builtin(self, name: str, nodes: Sequence[Node]) -> Any:
        if name == "end" and self._end is not None and not nodes:
            return scalar(self._end)
        if name in arithmetic.CONSTANTS and not nodes:
            return scalar(arithmetic.CONSTANTS[name])
        if name in self._library.structs and not nodes:
            return {field: scalar(value) for field, value in self._library.structs[name].items()}
        if name in self._library.switches and len(nodes) == 2 and nodes[1] == "on":
            return self._value(nodes[0])
        if arithmetic.is_function(name):
            return self._charge(arithmetic.call(name, [self._charge(self._value(node)) for node in nodes]))
        if nodes:
            way_out = "only arithmetic is; run the file in MATPOWER and save it with savecase"
            raise Refusal(f"the call of {shorten(name)} is not read: {way_out}")
        raise Refusal(f'"{shorten(name)}" is neither a number nor a name defined above')

    def _subscripts(self, matrix: Any, nodes: list[Node]) -> list[Subscript]:
        if not isinstance(matrix, np.ndarray) or len(nodes) not in (1, 2):
            raise Refusal("only a matrix can be subscripted, with one or two subscripts")
        outer = self._end
        subscripts: list[Subscript] = []
        try:
            for node, self._end in zip(nodes, matrix.shape if len(nodes) == 2 else [matrix.size], strict=True):
                value = None if isinstance(node, Reference) and node == EVERY else self._charge(self._value(node))
                subscripts.append(value if isinstance(value, np.ndarray | None) else arithmetic.numeric(value))
        finally:
            self._end = outer
        return subscripts

    def _table(self, table: Brackets) -> Any:
        if table.cells and table.rows and all(isinstance(row, str) for row in table.rows):
            return np.array(table.rows, dtype=object)[:, None]
        rows, faults = [], []
        for row, line in zip(table.rows, table.lines, strict=True):
            try:
                rows.append(row if isinstance(row, np.ndarray) else self._row(row, table.cells))
            except Refusal as refusal:
                faults.append(Refusal(refusal.message, refusal.line or line))
        self._refuse(faults)
        if not rows or any(isinstance(row, str) for row in rows):
            return arithmetic.join(rows, 0)
        widths = [row.shape[-1] for row in rows]
        self._refuse(_ragged(widths, table.lines))
        if all(row.ndim == 1 for row in rows):
            return np.array(rows)
        return arithmetic.join([np.atleast_2d(row) for row in rows], 0)

    def _row(self, row: list[Node] | str, cells: bool) -> Any:
        values = [row] if isinstance(row, str) else [self._value(node) for node in row]
        if not cells:
            return self._charge(arithmetic.join(values, 1))
        held = np.empty((1, len(values)), dtype=object)
        for column, value in enumerate(values):
            held[0, column] = value if isinstance(value, str) else self._copy(value, 1)
        return held

    def _refuse(self, faults: list[Refusal]) -> None:
        for fault in faults:
            note(self.refusals, fault)
        if faults:
            raise _Follows


def _ragged(widths: list[int], lines: list[int]) -> list[Refusal]:
    usual = Counter(filter(None, widths)).most_common(1)[0][0] if any(widths) else 0
    way_out = "look for a missing or extra value, or a decimal comma"
    return [
        Refusal(f"this row has {width} values and others in its table have {usual}; {way_out}", line)
        for width, line in zip(widths, lines, strict=True)
        if width not in (0, usual)
    ]


def _path(reference: Reference) -> tuple[str, ...]:
    return (reference.name, *(step for step in reference.steps if isinstance(step, str)))
