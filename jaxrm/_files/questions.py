"""What a reader cannot tell from the file, and the settings that would tell it.

Standard library only, so that the command line can word them as flags.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from jaxrm._core.type_aliases import Keywords


class Question(NamedTuple):
    """A doubt. Each answer holds the keywords that settle it one way."""

    text: str
    answers: tuple[Keywords, ...]


class Unclear(ValueError):
    """A refusal that holds every question about a file."""

    def __init__(self, questions: Iterable[Question]) -> None:
        self.questions = tuple(questions)
        super().__init__(self.questions)

    def __str__(self) -> str:
        return self.worded(lambda answer: [as_keywords(answer)])

    def worded(self, lines_of: Callable[[Keywords], list[str]]) -> str:
        """Each question, and under it the lines of each of its answers."""
        several = len(self.questions) > 1
        lines = [f"There are {len(self.questions)} questions about the file."] * several
        for number, (text, answers) in enumerate(self.questions, start=1):
            lines.append(f"{number}. " * several + text)
            for i, answer in enumerate(answers):
                lines += ["  or"] * (i > 0) + [f"    {line}" for line in lines_of(answer)]
        return "\n".join(lines)


def as_keywords(answer: Mapping[str, object]) -> str:
    return ", ".join(f"{keyword}={value!r}" for keyword, value in answer.items())


def column_answer(role: str, name: str | None = "NAME") -> Keywords:
    """The answer that gives a role this column, or none."""
    return {"columns": {role: name}}
