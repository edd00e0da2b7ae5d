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
        obstacle: Why the problem does not reduce, in words for the user, or else empty.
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
    obstacle: str = ""

    def note(self, obstacle: str) -> None:
        self.obstacle = obstacle

    def has_no_time(self) -> bool:
        """Collective."""
        self.is_out_of_time = self.is_out_of_time or self.deadline.has_passed()
        return self.is_out_of_time

    def must_end(self) -> bool:
        """Whether the time is up, or there is an obstacle and no time was granted. Collective."""
        return self.has_no_time() or (bool(self.obstacle) and not self.deadline.is_set)

    def add_full_solves(self, count: int = 1) -> None:
        self.full_solves += count
        self.bar.update(count)

    def add_local_solves(self, count: int) -> None:
        self.local_solves += count

    def add_round(self, round_: Round) -> None:
        self.history.append(round_)
        self.bar.set_postfix_str(f"error {round_.estimate:.1e}, tol {self.tol:.1e}")
