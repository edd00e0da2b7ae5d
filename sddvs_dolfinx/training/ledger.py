"""The record of what a training has spent and found."""

from dataclasses import dataclass, field
from typing import Any

from ..report import Round
from ..runtime.progress import Deadline, Stopwatch


@dataclass
class Ledger:
    """Counts, timings and rounds for the report, and the reason if training must end early.

    Attributes:
        local_solves: Those of this rank.
        solve_seconds: The mean time of the latest full solves that tested a model.
        is_out_of_time: Whether ``has_no_time`` has found that the deadline has passed.
        ending: Why training must end short of its aim, in words for the user, or else empty.
    """

    tol: float
    bar: Any
    deadline: Deadline
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    history: list[Round] = field(default_factory=list)
    full_solves: int = 0
    local_solves: int = 0
    solve_seconds: float = 0.0
    is_out_of_time: bool = False
    ending: str = ""

    def end(self, reason: str) -> None:
        self.ending = self.ending or reason

    def has_no_time(self) -> bool:
        """Collective."""
        if not self.is_out_of_time and self.deadline.has_passed():
            self.is_out_of_time = True
            self.end("The time_limit was reached. Raise it, or raise tol.")
        return self.is_out_of_time

    def must_end(self) -> bool:
        """Whether the time is up, or there is another reason to end. Collective."""
        return self.has_no_time() or bool(self.ending)

    def add_full_solves(self, count: int = 1) -> None:
        self.full_solves += count
        self.bar.update(count)

    def add_local_solves(self, count: int) -> None:
        self.local_solves += count

    def add_round(self, round_: Round) -> None:
        self.history.append(round_)
        self.bar.set_postfix_str(f"error {round_.estimate:.1e}, tol {self.tol:.1e}")
