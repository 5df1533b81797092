"""What a log's words say became of a call."""

from __future__ import annotations

import enum
import re

from bdq.io.cells import Column
from bdq.io.headers import folded
from bdq.io.vocabulary import Word


class Outcome(enum.IntEnum):
    ANSWERED = 0
    HUNG_UP = 1
    OTHER = 2  # such as a busy line, which tells nothing of the queue
    UNKNOWN = 3


_SPELLINGS = {
    Outcome.ANSWERED: """answered answer ans agent complete completed completeagent completecaller connected connect handled
        served serviced success successful accepted ok atendida atendido contestada respondida repondu decroche traite
        angenommen beantwortet""",
    Outcome.HUNG_UP: """abandoned abandon aban abn hang hangup hungup hung callerhungup callerhangup noanswer notanswered
        unanswered missed lost dropped reneged cancel cancelled canceled abandonada abandonado abandono perdida
        noatendida naoatendida abandonne perdu aufgelegt abgebrochen verloren""",
    Outcome.OTHER: """phantom busy failed congestion blocked rejected voicemail ivr overflow overflowed outbound callback
        exitwithtimeout exitwithkey exitempty timeout test ocupado besetzt occupe""",
}
_OUTCOMES = {spelling: outcome for outcome, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_YES, _NO = (
    {"1", "y", "yes", "true", "t", "si", "sim", "oui", "ja"},
    {"0", "n", "no", "false", "f", "nao", "non", "nein"},
)


def letters(text: str) -> str:
    return re.sub(r"[\W_]+", "", folded(text))


def outcome_of(text: str) -> Outcome:
    """A phrase, such as "Abandoned in queue", goes by its first word if no other contradicts it."""
    if letters(text) in _OUTCOMES:
        return _OUTCOMES[letters(text)]
    first, *rest = [_OUTCOMES.get(word) for word in re.findall(r"[a-z]+", folded(text))] or [None]
    return first if first is not None and set(rest) <= {None, first} else Outcome.UNKNOWN


def is_flag(column: Column) -> bool:
    """Whether it is a yes or a no under a name such as "Abandoned"."""
    named = column.header.has(Word.ABANDONED, Word.ANSWERED, Word.HANDLED) and not column.header.has(Word.TIME)
    return named and bool(column.sample) and set(map(letters, column.sample)) <= _YES | _NO


def outcomes_of(texts: list[str], column: Column, answered: str | None, abandoned: str | None) -> list[Outcome]:
    """Of each distinct text. `answered` and `abandoned` list the user's own words, between commas."""
    given: dict[str, Outcome] = {}
    if is_flag(column):
        yes = Outcome.HUNG_UP if column.header.has(Word.ABANDONED) else Outcome.ANSWERED
        given = dict.fromkeys(_YES, yes) | dict.fromkeys([*_NO, ""], Outcome(1 - yes))
    for words, outcome in (answered, Outcome.ANSWERED), (abandoned, Outcome.HUNG_UP):
        given |= {letters(word): outcome for word in (words.split(",") if words else ())}
    return [given.get(letters(text), outcome_of(text)) for text in texts]
