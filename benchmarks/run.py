"""Prints the tables of docs/benchmarks.md.

    ./run benchmarks/run.py [part ...]

The parts are rivals, programs, online, stresses, splitting, time, nonlinear, scale and solids.

With no argument it runs them all. Each measurement has a process of its own, with one thread.
"""

import sys
import tempfile

from measure import isolated

RIVALS = (
    "Example 2",
    "Example 3",
    "Blocks 3×3",
    "Local fields",
    "Blocks 8×8",
    "One smooth field",
    "Turning wind",
)


def table(title, header, rows):
    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return (
            f"{value:.1e}" if value < 0.01 else f"{value:.3g}" if value < 999 else f"{value:,.0f}"
        )

    lines = [header.split(" | "), ["---"] * (header.count("|") + 1), *rows]
    print(
        f"\n### {title}\n",
        *(f"| {' | '.join(map(cell, row))} |" for row in lines),
        sep="\n",
        flush=True,
    )


def rivals():
    runs = {name: isolated("rivals", "compare", name) for name in RIVALS}
    table(
        "Offline",
        "Problem | Error | pyMOR's | Full solves | pyMOR's | Seconds | pyMOR's | Times faster",
        [
            (
                name,
                r["error"],
                r["pod error"],
                r["solves"],
                r["pod solves"],
                r["offline"],
                r["pod offline"],
                r["pod offline"] / r["offline"],
            )
            for name, r in runs.items()
        ],
    )
    table(
        "Online, µs a sample",
        "Problem | Modes | Global modes | In a batch | Batched NumPy | Times faster | "
        "One a call | `rom.solve` | Times faster",
        [
            (
                name,
                r["modes"],
                r["pod modes"],
                r["online"],
                r["numpy online"],
                r["numpy online"] / r["online"],
                r["single"],
                r["pod online"],
                r["pod online"] / r["single"],
            )
            for name, r in runs.items()
        ],
    )
    table(
        "The explicit method at the paper's settings",
        "Problem | ε | Seconds | pyMOR's greedy | Peak GiB | "
        "In a batch, µs | One a call, µs | Times faster than `rom.solve`",
        [
            (
                name,
                r["explicit error"],
                r["explicit offline"],
                r["greedy"],
                isolated("rivals", "explicit_memory", name),
                r["explicit online"],
                r["explicit single"],
                r["pod online"] / r["explicit single"],
            )
            for name, r in runs.items()
            if "greedy" in r
        ],
    )


def programs():
    names = {
        "Nozzle": "nozzle",
        "Footing": "footing",
        "Stirred tank": "stirred_tank",
        "Rubber arm": "rubber_arm",
    }
    runs = {label: isolated("programs", "compare", name) for label, name in names.items()}
    table(
        "Programs",
        "Program | Dofs | Error | Full solves | Modes | Seconds | In plain runs | "
        "µs a sample | Times faster | One a call, times that",
        [
            (
                label,
                f"{r['dofs']:,}",
                *map(r.get, ("error", "solves", "modes", "seconds")),
                r["seconds"] / r["plain"],
                r["online"],
                1e6 * r["plain"] / r["online"],
                r["single"] / r["online"],
            )
            for label, r in runs.items()
        ],
    )
    table(
        "Relative to `subdomains=1`",
        "Program | Training | A sample",
        [
            (label, r["seconds"] / r["whole seconds"], r["online"] / r["whole online"])
            for label, r in runs.items()
        ],
    )


def online():
    r = isolated("scaling", "online")
    names = {
        name: f"`{name}`" for name in ("coefficients", "outputs", "gradient", "error_estimate")
    }
    names |= {
        "fine": f"`coefficients` with {r['dofs']:.1f} times the dofs",
        "single": "`outputs`, one sample a call",
        "single gradient": "`gradient`, one sample a call",
    }
    table(
        "Questions to a surrogate of blocks 3×3",
        "Call | µs a sample | Relative to `coefficients`",
        [(label, r[name], r[name] / r["coefficients"]) for name, label in names.items()],
    )
    labels = {"default": "The default", "whole": "`subdomains=1`", "condensed": "No global modes"}
    cases = {"One smooth field": "smooth_field", "Turning wind": "turning_wind"}
    runs = {name: isolated("scaling", "few_inputs", case) for name, case in cases.items()}
    table(
        "Few inputs",
        "Problem | Trained as | Full solves | Modes | µs a sample | Relative to `subdomains=1`",
        [
            (name, label, *r[key], r[key][2] / r["whole"][2])
            for name, r in runs.items()
            for key, label in labels.items()
        ],
    )
    with tempfile.TemporaryDirectory() as empty:
        cold = isolated("scaling", "first_training", XDG_CACHE_HOME=empty, NUMBA_CACHE_DIR=empty)
    isolated("scaling", "first_training")
    statistics, field = isolated("scaling", "statistics", 999), isolated("scaling", "field")
    table(
        "Other costs",
        "Task | Seconds | Peak GiB",
        [
            ("First training of blocks 3×3, with empty compiler caches", cold[0], ""),
            ("The first call with one sample, after that", cold[1], ""),
            (
                "That training in a new process, with warm caches",
                isolated("scaling", "first_training")[0],
                "",
            ),
            (
                "Splitting and assembling a coefficient of 100 terms",
                isolated("scaling", "splitting"),
                "",
            ),
            ("50 modes of a smooth field on 100,489 dofs", *field.values()),
            (
                "Statistics of a million samples on a million dofs, above the model",
                *statistics.values(),
            ),
        ],
    )


def stresses():
    r = isolated("stresses", "compare")
    table(
        "Training the bracket",
        "Asked for | Full solves | Seconds | Modes | Error of the peak stress",
        zip(
            ("The solution alone", "Peak stress and the stress field"),
            *(r[key] for key in ("solves", "seconds", "modes", "errors")),
            strict=True,
        ),
    )
    rows = [
        ("Peak stress, in a batch", r["peak"], r["peak by hand"], ""),
        ("Peak stress, one sample a call", r["peak, single"], r["peak by hand"], ""),
        ("Mean and std fields", r["moments"], r["statistics by hand"], ""),
        ("An exceedance field", r["exceedance"], r["statistics by hand"], ""),
        ("All three", r["moments"] + r["exceedance"], r["statistics by hand"], r["memory"]),
    ]
    table(
        "Stresses in the bracket, µs a sample",
        "Task | Ours | By hand | Times faster | Relative to `coefficients` | Peak GiB",
        [(task, t, hand, hand / t, t / r["coefficients"], gib) for task, t, hand, gib in rows],
    )


def splitting():
    r = isolated("splitting", "bracketings")
    least = min(r["seconds"].values())
    table(
        "One fibre law in four bracketings",
        "Written as | Terms | Seconds | Relative to the fastest",
        [(name, r["terms"][name], t, t / least) for name, t in r["seconds"].items()],
    )
    with tempfile.TemporaryDirectory() as empty:
        r = isolated("splitting", "compilations", XDG_CACHE_HOME=empty)
    table(
        "A rotated conductivity, with an empty cache of forms",
        "Compilations | Lines printed | Seconds",
        [(r["compilations"], r["printed lines"], r["seconds"])],
    )
    table(
        "Inverted cells that a surrogate misses",
        "Modes of the displacement | Samples that invert a cell | Of those, answered",
        [(terms, *isolated("scaling", "missed_inversions", terms)) for terms in (3, 20)],
    )


def in_time():
    r = isolated("in_time", "against_pymor")
    names = {"error": "Error", "solves": "Trajectories", "modes": "Modes"}
    rows = [(label, r[key], r[f"pod {key}"], "") for key, label in names.items()]
    for label, ours, theirs in [
        ("Training, seconds", "offline", "pod offline"),
        ("A trajectory's outputs in a batch, µs", "online", "pod online"),
        ("The same, one a call", "single", "pod online"),
    ]:
        rows.append((label, r[ours], r[theirs], r[theirs] / r[ours]))
    rows.append(("Of our training, in full trajectories", f"{r['share']:.0%}", "", ""))
    table("Blocks 3×3 in time", " | Ours | pyMOR | Times faster", rows)
    sizes = [(8, 72, 100), (3, 318, 1000)]
    runs = [isolated("in_time", "training", *size) for size in sizes]
    keys = "error", "solves", "seconds", "memory", "online"
    table(
        "More blocks, steps and dofs",
        "Blocks | Dofs | Steps | Error | Trajectories | Seconds | Peak GiB | µs a trajectory",
        [
            (f"{b}×{b}", f"{r['dofs']:,}", f"{m:,}", *map(r.get, keys))
            for (b, _, m), r in zip(sizes, runs, strict=True)
        ],
    )
    table(
        "Ten times the steps",
        "Training | A trajectory",
        [isolated("in_time", "ten_times_the_steps")],
    )


def nonlinear():
    cases = [("All", 120, None), ("The middle one", 120, 4), ("All", 381, None)]
    with tempfile.TemporaryDirectory() as folder:
        runs = [isolated("nonlinear", "compare", n, only, folder) for _, n, only in cases]
        growth = isolated("nonlinear", "online_ratio", folder, 381, 120)
    names = [(name, f"{r['dofs']:,}") for (name, *_), r in zip(cases, runs, strict=True)]
    table(
        "Training",
        "Nonlinear blocks | Dofs | Error | Estimate over error | "
        "Full solves | Modes | Points | Seconds",
        [
            (
                *name,
                r["error"],
                "{:.2f} to {:.2f}".format(*r["ratios"]),
                r["solves"],
                r["modes"],
                r["points"],
                r["seconds"],
            )
            for name, r in zip(names, runs, strict=True)
        ],
    )
    table(
        "Online, µs a sample",
        "Nonlinear blocks | Dofs | `NonlinearProblem` | "
        "In a batch | Times faster | One a call | Times faster",
        [
            (
                *name,
                r["plain"],
                r["online"],
                r["plain"] / r["online"],
                r["single"],
                r["plain"] / r["single"],
            )
            for name, r in zip(names, runs, strict=True)
        ],
    )
    table("Ten times the dofs", "A sample in a batch", [[growth]])
    r, ours = isolated("nonlinear", "by_pymor"), runs[0]
    table(
        "pyMOR's POD with DEIM, on the first of those",
        "Error | Full solves | Modes | Seconds | Over ours | µs a call | Over our single call",
        [
            (
                r["error"],
                r["solves"],
                r["modes"],
                r["seconds"],
                r["seconds"] / ours["seconds"],
                r["online"],
                r["online"] / ours["single"],
            )
        ],
    )


def large(title, runs):
    """The table of some runs of ``large.training``, by name."""
    table(
        title,
        "Problem | Dofs | Error | Full solves | Seconds | In full solves | One `LinearProblem` "
        "solve"
        " | Training, in such solves | Peak GiB a rank | µs a sample | One a call, times that",
        [
            (
                name,
                f"{r['dofs']:,}",
                r["error"],
                r["solves"],
                r["seconds"],
                f"{r['share']:.0%}",
                r["solve"],
                r["seconds"] / r["solve"],
                r["memory"],
                r["online"],
                r["single"] / r["online"],
            )
            for name, r in runs.items()
        ],
    )


def growth(pairs):
    rows = [
        (name, to["seconds"] / start["seconds"], to["memory"] / start["memory"])
        for name, (start, to) in pairs.items()
    ]
    table("Growth", "From | Time | Memory a rank", rows)


def scale():
    def blocks(b, n, ranks=1):
        sizes = (b, 2 * b), (b, n)
        return isolated("large", "training", "blocks", *sizes, 3 if n == 320 else 1, ranks=ranks)

    runs = {
        "Blocks 8×8": blocks(8, 320),
        "Blocks 16×16": blocks(16, 320),
        "Blocks 8×8, fine": blocks(8, 1000),
        "The same on two ranks": blocks(8, 1000, 2),
    }
    large("Large planes", runs)
    small, _, fine, shared = runs.values()
    growth({"320×320 to 1000×1000": (small, fine), "One rank to two": (fine, shared)})


def solids():
    runs = {
        "Blocks 3×3×3": isolated("large", "training", "blocks", (3, 6, 3), (3, 72, 3), 1),
        "Blocks 3×3×3, fine": isolated("large", "training", "blocks", (3, 6, 3), (3, 100, 3), 1),
        "Elastic beam": isolated("large", "training", "elastic_beam", (3,), (30,), 1),
    }
    large("Large solids", runs)
    growth({"72³ to 100³": list(runs.values())[:2]})


if __name__ == "__main__":
    sections = {
        "rivals": rivals,
        "programs": programs,
        "online": online,
        "stresses": stresses,
        "splitting": splitting,
        "time": in_time,
        "nonlinear": nonlinear,
        "scale": scale,
        "solids": solids,
    }
    if not set(sys.argv[1:]) <= set(sections):
        sys.exit(__doc__)
    for section in sys.argv[1:] or sections:
        sections[section]()
