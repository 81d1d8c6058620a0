"""The grammar of the subset: assignments of arithmetic, and `if` blocks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

from ccopf_dsl.files.matlab.scanner import Excess, Refusal, Scanner, Token

MOST_DEPTH = 32
MOST_FINDINGS = 200

Node: TypeAlias = Any
"""A number, text, or one of the records below."""


class Reference(NamedTuple):
    """A name, then fields (text) and subscripts or arguments (lists): `mpc.bus(:, PD)`."""

    name: str
    steps: tuple[str | list[Node], ...] = ()


class Unary(NamedTuple):
    operator: str
    operand: Node


class Chain(NamedTuple):
    """Operators of one precedence, applied from the left."""

    operators: list[str]
    operands: list[Node]


class Brackets(NamedTuple):
    """A matrix or cell array. A row is a list of nodes, or as `Scanner.plain_rows` gives it."""

    rows: list[Any]
    lines: list[int]
    cells: bool


class Assignment(NamedTuple):
    line: int
    targets: list[Reference]
    value: Node


class If(NamedTuple):
    line: int
    branches: list[tuple[Node, list["Statement"]]]


class Command(NamedTuple):
    line: int
    word: str


Statement: TypeAlias = Assignment | If | Command
EVERY, BROKEN = Reference(":"), Reference("?")
"""A lone colon as a subscript; and the value of something that has been refused already."""

_LEVELS = (("||",), ("&&",), ("|",), ("&",), ("<", "<=", ">", ">=", "==", "~=", "!="), (":",), ("+", "-"))
_PRECEDENCE = {op: level for level, ops in enumerate((*_LEVELS, ("*", "/", ".*", "./"))) for op in ops}
_SIGNS = ("-", "+", "~", "!")
_ENDS = ("end", "endif", "endfunction", "endfor", "endwhile", "endswitch", "end_try_catch")
_LOOPS = ("for", "parfor", "while", "switch", "try")
_WAY_OUT = "only assignments of tables and arithmetic are read; run the file in MATPOWER and save it with savecase"


class Parser:
    """Reads a whole program. What it refuses is in `refusals`."""

    def __init__(self, scanner: Scanner, refusals: list[Refusal]) -> None:
        self._scanner, self._refusals = scanner, refusals
        self._depth = 0
        self._in_brackets = False

    def program(self) -> tuple[list[str], list[Statement]]:
        """The names that the function returns (none for a script), and its statements."""
        self._skip_separators()
        in_function = self._scanner.at("function")
        outputs = self._header() if in_function else []
        statements = self._block()
        if in_function and self._scanner.at("end", "endfunction"):
            self._scanner.advance()
            self._skip_separators()
        while self._scanner.token.kind != "stop":
            self._refuse_statement(self._scanner.token)
            self._block()
        return outputs, statements

    def _header(self) -> list[str]:
        scanner, words = self._scanner, []
        first = scanner.advance()
        while not (scanner.at("\n", ";") or scanner.token.kind == "stop"):
            words.append(scanner.advance())
            if words[-1].text == ")":
                break
        texts = [word.text for word in words]
        if texts.count("=") != 1:
            self._note(Refusal("the function must return the data, as in function mpc = name", first.line))
            return []
        return [word.text for word in words[: texts.index("=")] if word.kind == "name"]

    def _block(self) -> list[Statement]:
        scanner = self._scanner
        statements: list[Statement] = []
        self._skip_separators()
        while scanner.token.kind != "stop" and not scanner.at("else", "elseif", *_ENDS):
            first = scanner.token
            if scanner.at("if"):
                statements.append(self._if())
            elif scanner.at(*_LOOPS):
                self._refuse_statement(first)
                with self._nested(in_brackets=False):
                    self._block()
                self._close(first)
            elif statement := self._simple():
                statements.append(statement)
            self._skip_separators()
        return statements

    def _if(self) -> If:
        scanner, first = self._scanner, self._scanner.token
        branches: list[tuple[Node, list[Statement]]] = []
        while not branches or scanner.at("elseif", "else"):
            try:
                condition = 1.0 if scanner.advance().text == "else" else self._expression()
            except Refusal as refusal:
                condition = self._recover(refusal)
            with self._nested(in_brackets=False):
                branches.append((condition, self._block()))
        self._close(first)
        return If(first.line, branches)

    def _close(self, opening: Token) -> None:
        if self._scanner.at(*_ENDS):
            self._scanner.advance()
        else:
            self._note(Refusal(f"this {opening.text} block has no end", opening.line))

    def _simple(self) -> Statement | None:
        scanner, first = self._scanner, self._scanner.token
        try:
            targets = self._targets()
            if first.text in ("define_constants", "return") and self._at_separator():
                return Command(first.line, first.text)
            self._expect("=")
        except Refusal:
            self._refuse_statement(first)
            return None
        try:
            value = self._expression()
            if not self._at_separator():
                raise self._unexpected("the end of the statement")
        except Refusal as refusal:
            refusal.message = f'cannot read "{scanner.source(first)}": {refusal.message}'
            value = self._recover(refusal)
        return Assignment(first.line, targets, value)

    def _targets(self) -> list[Reference]:
        scanner = self._scanner
        if not scanner.at("["):
            return [self._reference()]
        scanner.advance()
        targets: list[Reference] = []
        while not (targets and scanner.at("]")):
            targets.append(Reference(scanner.advance().text) if scanner.at("~") else self._reference())
            if scanner.at(","):
                scanner.advance()
        scanner.advance()
        return targets

    def _expression(self, least: int = 0) -> Node:
        left = self._signed()
        while (level := self._precedence()) >= least:
            operators, operands = [], [left]
            while self._precedence() == level:
                operators.append(self._scanner.advance().text)
                operands.append(self._expression(level + 1))
            left = Chain(operators, operands)
        return left

    def _precedence(self) -> int:
        scanner, token = self._scanner, self._scanner.token
        # In brackets, "1 -2" is two cells, while "1 - 2" and "1-2" are one.
        tight = scanner.text[scanner.position : scanner.position + 1] not in " \t"
        signs_next_cell = scanner.at("+", "-") and token.spaced and tight
        if token.kind != "symbol" or (self._in_brackets and signs_next_cell):
            return -1
        return _PRECEDENCE.get(token.text, -1)

    def _signed(self, exponent: bool = False) -> Node:
        scanner = self._scanner
        if scanner.at(*_SIGNS):
            with self._nested(self._in_brackets):
                return Unary(scanner.advance().text, self._signed(exponent))
        operators, operands = [], [self._primary()]
        while not exponent and scanner.at("^", ".^", "'", ".'"):
            operators.append(scanner.advance().text)
            operands.append(0.0 if "'" in operators[-1] else self._signed(exponent=True))
        return Chain(operators, operands) if operators else operands[0]

    def _primary(self) -> Node:
        scanner = self._scanner
        if scanner.token.kind == "number":
            return float(scanner.advance().text.lower().replace("d", "e"))
        if scanner.token.kind == "string":
            return scanner.advance().text
        if scanner.at("[", "{"):
            with self._nested(in_brackets=True):
                return self._brackets()
        if not scanner.at("("):
            return self._reference()
        with self._nested(in_brackets=False):
            scanner.advance()
            inner = self._expression()
        self._expect(")")
        return inner

    def _reference(self) -> Reference:
        scanner = self._scanner
        name = self._name()
        steps: list[str | list[Node]] = []
        while scanner.at(".", "(") and not (self._in_brackets and scanner.token.spaced):
            with self._nested(in_brackets=False):
                steps.append(self._name() if scanner.advance().text == "." else self._arguments())
        return Reference(name, tuple(steps))

    def _name(self) -> str:
        if self._scanner.token.kind != "name":
            raise self._unexpected("a number or a name")
        return self._scanner.advance().text

    def _arguments(self) -> list[Node]:
        scanner = self._scanner
        arguments: list[Node] = []
        while not scanner.at(")"):
            if arguments:
                self._expect(",")
            arguments.append(Reference(scanner.advance().text) if scanner.at(":") else self._expression())
        scanner.advance()
        return arguments

    def _brackets(self) -> Node:
        scanner, opening, before = self._scanner, self._scanner.token, len(self._refusals)
        table = Brackets([], [], cells=opening.text == "{")
        closing = "}" if table.cells else "]"
        while not scanner.at(closing):
            rows, lines = scanner.plain_rows(table.cells)
            table.rows.extend(rows)
            table.lines.extend(lines)
            scanner.advance()
            line = scanner.token.line
            try:
                if row := self._row(closing):
                    table.rows.append(row)
                    table.lines.append(line)
            except Refusal as refusal:
                if scanner.at("=") or scanner.token.kind == "stop":
                    cause = f"the {opening.text} here is still open on line {scanner.token.line}"
                    raise Refusal(f"{cause}; close it with {closing}, or get the whole file", opening.line) from None
                self._note(refusal)
                while not (scanner.at("\n", closing) or scanner.token.kind == "stop"):
                    scanner.advance()
        scanner.advance()
        return table if len(self._refusals) == before else BROKEN

    def _row(self, closing: str) -> list[Node]:
        scanner, row = self._scanner, []
        while not scanner.at("\n", ";", closing):
            row.append(self._expression())
            if scanner.at(","):
                scanner.advance()
            elif not (scanner.token.spaced or scanner.at("\n", ";", closing)):
                raise self._unexpected("a space or a comma")
        return row

    @contextmanager
    def _nested(self, in_brackets: bool) -> Iterator[None]:
        if self._depth >= MOST_DEPTH:
            raise Excess(f"brackets and blocks are nested past the limit of {MOST_DEPTH} levels")
        outer, self._in_brackets = self._in_brackets, in_brackets
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            self._in_brackets = outer

    def _at_separator(self) -> bool:
        return self._scanner.at("\n", ";", ",") or self._scanner.token.kind == "stop"

    def _skip_separators(self) -> None:
        while self._scanner.at("\n", ";", ","):
            self._scanner.advance()

    def _expect(self, symbol: str) -> None:
        if not self._scanner.at(symbol):
            raise self._unexpected(f'"{symbol}"')
        self._scanner.advance()

    def _unexpected(self, wanted: str) -> Refusal:
        return Refusal(f"found {self._scanner.token} where {wanted} belongs", self._scanner.token.line)

    def _refuse_statement(self, first: Token) -> None:
        self._recover(Refusal(f'cannot read the statement "{self._scanner.source(first)}": {_WAY_OUT}', first.line))

    def _recover(self, refusal: Refusal) -> Node:
        self._note(refusal)
        self._scanner.skip_line()
        return BROKEN

    def _note(self, refusal: Refusal) -> None:
        note(self._refusals, refusal)


def note(refusals: list[Refusal], refusal: Refusal) -> None:
    refusals.append(refusal)
    if len(refusals) >= MOST_FINDINGS:
        raise Excess(f"reading stopped after {MOST_FINDINGS} findings")
