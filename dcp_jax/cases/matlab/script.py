"""The statements of a MATLAB case file: assignments and arithmetic."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from dcp_jax.cases.matlab.edits import Editor
from dcp_jax.cases.matlab.expressions import Evaluator, number
from dcp_jax.cases.matlab.lexer import Lexer
from dcp_jax.cases.matlab.values import Struct, Value
from dcp_jax.errors import DcpError

_STATEMENT_ENDS = (";", ",", "\n", "")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try", "function", "do", "unwind_protect")
_REFUSAL = (
    "only tables, arithmetic and assignments to their parts are read; this could change the data"
)


class Script:
    """A file's statements, and what they leave behind when they are done."""

    def __init__(self, text: str, index_functions: Mapping[str, Mapping[str, int]]) -> None:
        self._lexer = Lexer(text)
        self._index_functions = index_functions
        self.variables: Struct = {}
        self.outputs: list[str] = []  # those of its `function` line, if it has one
        self.applied: list[str] = []  # the statements that changed a field, each with its line
        self._evaluator = Evaluator(self._lexer, self.variables)
        self._editor = Editor(self._lexer, self._evaluator)
        self._open_ifs: list[int] = []  # where each begins

    def run(self) -> Self:
        lexer = self._lexer
        self._skip_empty_statements()
        self.outputs = self._header() if lexer.accept("function") else []
        while self._skip_empty_statements() and lexer.token.text != "return":
            if not self._open_ifs and self.outputs and lexer.accept("end", "endfunction"):
                if self._skip_empty_statements():
                    raise lexer.error("this comes after the end of the function")
            elif not self._conditional():
                self._statement()
        if self._open_ifs and lexer.token.kind == "eof":
            raise lexer.error("this `if` has no `end`", self._open_ifs[-1])
        return self

    def _skip_empty_statements(self) -> bool:
        """Whether another statement follows."""
        while self._lexer.accept(";", ",", "\n"):
            pass
        return self._lexer.token.kind != "eof"

    def _header(self) -> list[str]:
        lexer = self._lexer
        outputs = self._names() if lexer.accept("[") else [lexer.name()]
        if outputs == ["chgtab"]:
            raise lexer.error("this is a table of contingencies or scenarios, not a case")
        lexer.expect("=")
        # MATLAB goes by the file's name, so people leave names like `case 9-b.m` here.
        while lexer.token.text not in (*_STATEMENT_ENDS, "(", "="):
            lexer.take()
        if lexer.accept("("):
            while not lexer.accept(")"):
                lexer.name()
                lexer.accept(",")
        return outputs

    def _names(self) -> list[str]:
        names = []
        while not self._lexer.accept("]"):
            names.append("~" if self._lexer.accept("~") else self._lexer.name())
            self._lexer.accept(",")
        return names

    def _conditional(self) -> bool:
        """Follow `if`, `else` or `end`, with which files switch a block off by a constant."""
        lexer, start = self._lexer, self._lexer.token.start
        if lexer.accept("if"):
            condition = self._evaluator.scalar(self._evaluator.expression())
            if np.isnan(condition) or lexer.token.text not in _STATEMENT_ENDS:
                raise self._refusal(start)
            if condition or self._skip_block(start) == "else":
                self._open_ifs.append(start)
        elif self._open_ifs and lexer.accept("else"):
            if self._skip_block(self._open_ifs.pop()) == "else":
                raise self._refusal(start)
        elif self._open_ifs and lexer.accept("end", "endif"):
            self._open_ifs.pop()
        else:
            return False
        return True

    def _skip_block(self, start: int) -> str:
        """Move past the `else` or `end` of a block that does not run, and say which it was."""
        lexer, brackets = self._lexer, 0
        while (token := lexer.take()).kind != "eof":
            brackets += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
            if token.text == "." and lexer.token.kind == "name":
                lexer.take()  # a field may be named like a keyword
            elif token.text in (*_BLOCKS, "elseif"):
                raise self._refusal(token.start)
            elif not brackets and token.text in ("else", "end", "endif"):
                return token.text
        raise lexer.error("this `if` has no `end`", start)

    def _statement(self) -> None:
        lexer, start = self._lexer, self._lexer.token.start
        if lexer.accept("["):
            self._index_names(start)
        elif lexer.accept("define_constants"):
            for function, constants in self._index_functions.items():
                if function != "idx_dcline":
                    self.variables.update({name: number(k) for name, k in constants.items()})
        elif lexer.accept("clear"):
            lexer.accept("all")
            self.variables.clear()
        elif lexer.accept("disp", "fprintf"):
            lexer.expect("(")
            while not lexer.accept(")"):
                self._evaluator.expression()
                lexer.accept(",")
        elif not lexer.accept("clc"):
            self._assignment(start)
        if lexer.token.text not in _STATEMENT_ENDS:
            raise self._refusal(lexer.token.start)

    def _index_names(self, start: int) -> None:
        """`[PQ, PV, ...] = idx_bus` binds by position, whatever the names."""
        names = self._names()
        self._lexer.expect("=")
        function = self._lexer.name()
        columns = self._index_functions.get(function, {}).values()
        if function == "idx_dcline" or not 0 < len(names) <= len(columns):
            raise self._refusal(start)
        self._empty_brackets()
        self.variables.update(zip(names, map(number, columns), strict=False))

    def _assignment(self, start: int) -> None:
        lexer, struct = self._lexer, self.variables
        if lexer.token.kind != "name":
            raise lexer.error("not a statement of a MATPOWER case file (comments start with %)")
        name = lexer.name()
        while lexer.accept("."):
            inner = struct.setdefault(name, {})
            if not isinstance(inner, dict) or lexer.token.kind != "name":
                raise self._refusal(start)
            struct, name = inner, lexer.name()
        changes_a_field = name in struct and struct is not self.variables
        if lexer.accept("="):
            struct[name] = self._right_side()
            self._editor.share(struct[name])
        elif name in struct and (edited := self._editor.assign(struct[name], start)):
            struct[name] = edited
        else:
            raise self._refusal(start)
        if changes_a_field:
            self.applied.append(f"line {lexer.line(start)}: {lexer.quote(start)}")

    def _right_side(self) -> Value:
        function = self._lexer.token.text
        if function in self.variables or not self._lexer.accept("struct", "idx_dcline"):
            return self._evaluator.expression()
        self._empty_brackets()
        return {name: number(k) for name, k in self._index_functions.get(function, {}).items()}

    def _empty_brackets(self) -> None:
        if self._lexer.accept("("):
            self._lexer.expect(")")

    def _refusal(self, position: int) -> DcpError:
        return self._lexer.error(_REFUSAL, position)


def read_script(text: str, index_functions: Mapping[str, Mapping[str, int]]) -> Script:
    """Interpret a file. `index_functions` gives the outputs, in order, of `idx_bus` and its kin."""
    with np.errstate(all="ignore"):
        return Script(text, index_functions).run()
