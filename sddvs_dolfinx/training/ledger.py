"""The record of what a training has spent and found."""

from dataclasses import dataclass, field
from typing import Any

from ..report import Round
from ..runtime.progress import Deadline, Stopwatch


@dataclass
class Ledger:
    """Counts, timings and rounds for the report. ``local_solves`` are those of this rank."""

    tol: float
    bar: Any
    deadline: Deadline
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    history: list[Round] = field(default_factory=list)
    full_solves: int = 0
    local_solves: int = 0
    ending: str = ""

    def end(self, reason: str) -> None:
        """Note why training must end short of its aim, in words for the user."""
        self.ending = self.ending or reason

    def must_end(self) -> bool:
        """Whether there is such a reason, or the time is up. Collective."""
        if self.deadline.is_near():
            self.end("Its time_limit was reached. Raise that, or raise tol.")
        return bool(self.ending)

    def add_full_solves(self, count: int = 1) -> None:
        self.full_solves += count
        self.bar.update(count)

    def add_local_solves(self, count: int) -> None:
        self.local_solves += count

    def add_round(self, round_: Round) -> None:
        self.history.append(round_)
        self.bar.set_postfix_str(f"error {round_.estimate:.1e}, tol {self.tol:.1e}")
