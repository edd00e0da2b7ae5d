"""The records that a user gives to training, and gets back from training and validation.

The fields of ``Report``, ``Round`` and ``SubdomainReport`` are keys of the saved format, so their
names must not change.
"""

import html
from dataclasses import dataclass, field, fields

import numpy as np

from .errors import whole_number
from .runtime.printing import as_text


@dataclass(frozen=True)
class Terms:
    """Fixed numbers of terms for ``train(method="explicit", terms=...)``.

    The symbols are those of Chen, Chen, Li and Zhang (arXiv 2304.05708). Training chooses a count
    that you leave out from ``tol``, but it does not enforce ``tol`` once you pass ``terms``.

    Args:
        schur: N_S, the number of terms in the separation of each subdomain's Schur complement.
        load: N_F, the number of terms in the separation of each subdomain's condensed load.
        interface: M, the number of terms of the solution on the interface. With one subdomain
            there is no interface, and this counts the terms of plain variable separation.
        interior: The number of terms of the solution in each subdomain's interior.

    Raises:
        InputError: If a count is not a whole number of at least 1.
    """

    schur: int | None = None
    load: int | None = None
    interface: int | None = None
    interior: int | None = None

    def __post_init__(self) -> None:
        for name, count in vars(self).items():
            if count is not None:
                object.__setattr__(self, name, whole_number(count, f"Terms.{name}"))


@dataclass(frozen=True)
class Round:
    """One model that training tried, as an entry of ``report.history``.

    Attributes:
        full_solves: The number of full solves that had been made before this model was tried.
        modes: The number of its modes.
        estimate: Its mean relative error, as estimated from the residual on many samples.
        error: Its mean relative error, as measured on the samples that were solved next.
        output_errors: The relative error of each output and derived field on those samples.
    """

    full_solves: int
    modes: int
    estimate: float
    error: float
    output_errors: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class SubdomainReport:
    """The sizes of one subdomain, as an entry of ``report.subdomains``.

    Attributes:
        interior_dofs: The number of free dofs that belong to this subdomain alone.
        operator_terms: The number of terms in the affine decomposition of its matrix.
        load_terms: The number of terms in the affine decomposition of its load.
        interior_modes: The number of modes that its interior has besides the extended port modes.
        schur_modes: The explicit method's N_S (see ``Terms``), and zero for the default method.
        load_modes: The explicit method's N_F, and zero for the default method.
    """

    interior_dofs: int
    operator_terms: int
    load_terms: int
    interior_modes: int
    schur_modes: int = 0
    load_modes: int = 0


@dataclass(frozen=True)
class Report:
    """How training went, as found in ``model.report``. It prints as a table.

    Attributes:
        method: The method of training, ``"condensed"`` or ``"explicit"``.
        tol: The tolerance that was asked for.
        error: The mean relative error of the solution, on full solves that the surrogate did not
            learn from. If the space has sub-spaces or components, it is the largest of their
            errors.
        full_solves: The number of samples that were solved in full, whether directly or by
            iteration. In time, each is a whole trajectory.
        local_solves: The number of solves on a single subdomain.
        dofs: The number of dofs of the full-order model.
        interface_dofs: The number of those that several subdomains share.
        terms: The numbers of terms, by stage. ``"interface"`` counts the port modes, and
            ``"interior"`` the interior modes. Where the model has them, ``"global"`` counts the
            modes on the whole domain, and ``"points"`` the points of the empirical cubature of
            nonlinear terms, which is zero if they are all exact tensors. The explicit method adds
            ``"m_S"`` and ``"m_F"``, the terms of the interface's matrix and load by the paper's
            formulas, and ``"merged m_S"`` and ``"merged m_F"``, which are what is left once equal
            factors are merged.
        subdomains: The sizes of each subdomain, by its tag.
        history: The models that training tried, in order. ``plot_convergence`` draws them.
        timings: The seconds that each stage of training took.
        output_errors: For each output and derived field q, its relative error
            ``mean |q - q̂| / mean |q|``, where q̂ is the surrogate's value.
        round_off_only: The names of the outputs that are zero up to round-off, such as a force
            that vanishes by symmetry. They have no relative error, and ``output_errors`` holds
            zero for them.
        speedup: The time of a full solve over that of one sample in a batch, as training measured
            them on its machine. It is None for a file that was saved before format version 3.
    """

    method: str
    tol: float
    error: float
    full_solves: int
    local_solves: int
    dofs: int
    interface_dofs: int
    terms: dict[str, int]
    subdomains: dict[int, SubdomainReport]
    history: list[Round]
    timings: dict[str, float]
    output_errors: dict[str, float] = field(default_factory=dict)
    round_off_only: list[str] = field(default_factory=list)
    speedup: float | None = None

    def rows(self) -> list[tuple[str, str]]:
        """List the summary that is printed above the table of subdomains.

        Returns:
            A label and a text for each line.
        """
        output_rows = []
        for name, error in self.output_errors.items():
            text = "none: round-off only" if name in self.round_off_only else f"{error:.2e}"
            output_rows.append((f"error of {name}", text))
        speed = "" if self.speedup is None else f"{self.speedup:,.{int(self.speedup < 10)}f} times"
        return [
            ("method", self.method),
            ("mean error", f"{self.error:.2e} on unseen solves (tol {self.tol:g})"),
            *output_rows,
            ("dofs", f"{self.dofs}, of which {self.interface_dofs} on the interface"),
            ("subdomains", str(len(self.subdomains))),
            ("solves", f"{self.full_solves} full, {self.local_solves} local"),
            ("terms", ", ".join(f"{name} {count}" for name, count in self.terms.items())),
            ("seconds", ", ".join(f"{name} {spent:.2f}" for name, spent in self.timings.items())),
            *([("speed-up", f"{speed} a full solve, in a batch")] if speed else []),
        ]

    def __str__(self) -> str:
        names = [entry.name for entry in fields(SubdomainReport)]
        if self.method != "explicit":
            names = [name for name in names if name not in ("schur_modes", "load_modes")]
        header = ("subdomain", *(name.replace("_", " ") for name in names))
        rows = [(tag, *(getattr(s, name) for name in names)) for tag, s in self.subdomains.items()]
        if len(rows) > 12:
            rows[6:-5] = [("...",) * len(header)]
        return f"{as_text(self.rows())}\n\n{as_text([header, *rows])}"

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def error_of_output(report: Report, name: str) -> float:
    """The relative error of an output. It is infinite if the output is only round-off.

    A file of format version 1 has no errors of outputs, so the solution's error stands in.
    """
    if name in report.round_off_only:
        return np.inf
    return report.output_errors.get(name, report.error)


@dataclass(frozen=True)
class Validation:
    """The errors of a surrogate against n full solves, as returned by ``Surrogate.validate``.

    Attributes:
        samples: The samples that were solved, of shape ``(n, d)``.
        errors: The relative error ``|u - û| / |u|`` of the dof vector at each sample, of shape
            ``(n,)``. If the space has sub-spaces or components, it is the largest of their errors.
            In time, all steps count as one vector.
        interface_errors: The relative error on the interface alone, of shape ``(n,)``. If there is
            no interface, it is the error in all dofs.
        output_errors: For each output and derived field q, its relative error
            ``mean |q - q̂| / mean |q|``. It is zero for the outputs in ``round_off_only``.
        round_off_only: For each output that is zero up to round-off, its absolute error
            ``mean |q - q̂|``.
    """

    samples: np.ndarray = field(repr=False)
    errors: np.ndarray = field(repr=False)
    interface_errors: np.ndarray = field(repr=False)
    output_errors: dict[str, float] = field(default_factory=dict)
    round_off_only: dict[str, float] = field(default_factory=dict)

    @property
    def mean(self) -> float:
        """The mean of ``errors``, which is the quantity that ``tol`` bounds."""
        return float(self.errors.mean())

    @property
    def max(self) -> float:
        """The largest of ``errors``."""
        return float(self.errors.max())

    @property
    def interface_mean(self) -> float:
        """The mean of ``interface_errors``, which is the ε of Chen, Chen, Li and Zhang."""
        return float(self.interface_errors.mean())

    def __repr__(self) -> str:
        lines = [
            f"Validation on {len(self.errors)} full solves: mean error {self.mean:.2e}, "
            f"max {self.max:.2e}, mean on the interface {self.interface_mean:.2e}"
        ]
        for name, error in self.output_errors.items():
            if name in self.round_off_only:
                miss = self.round_off_only[name]
                lines.append(f"  {name}: round-off only, and off by {miss:.2e} in its own units")
            else:
                lines.append(f"  {name}: {error:.2e}")
        return "\n".join(lines)
