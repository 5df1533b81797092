"""The table in docs/fitting.md: `python -m tests.fitting.study [SEEDS] [WORDS OF THE CASES' NAMES]`."""

import sys
import warnings

import numpy as np

import bdq
from tests.fitting.centre import Centre, simulate

NEVER = np.inf
FITTING = {
    "4 agents": Centre(4, 0.8),
    "4 agents, 30 days, random routing": Centre(4, 0.8, days=30, routing="random", clock="rounded"),
    "4 agents, handovers": Centre(4, 0.8, shift=2),
    "4 agents, peaked, first free": Centre(4, peaked=True, routing="first free"),
    "4 agents, pauses in turn": Centre(4, 0.8, paused=0.25),
    "4 agents, pauses at random": Centre(4, 0.8, paused=0.2, pauses="at random"),
    "4 agents, pauses in turn, handovers": Centre(4, 0.8, paused=0.25, shift=2),
    "12 agents": Centre(),
    "12 agents, one day": Centre(days=1, clock="stamps"),
    "12 agents, peaked, first free": Centre(load=1, peaked=True, routing="first free"),
    "12 agents, handovers, staffed to a peak": Centre(shift=2, peaked=True, follows=True, clock="stamps"),
    "12 agents, lognormal handle times": Centre(lognormal=True, clock="truncated"),
    "12 agents, no hang-ups": Centre(load=0.85, patience=NEVER, clock="rounded"),
    "12 agents, no hang-ups, handovers, peaked": Centre(load=1, patience=NEVER, shift=2, peaked=True),
    "12 agents, pauses in turn": Centre(paused=0.25),
    "12 agents, pauses at random": Centre(paused=0.15, pauses="at random"),
    "12 agents, pauses in turn, handovers": Centre(paused=1 / 6, shift=4, routing="random"),
    "12 agents, pauses in turn, no hang-ups": Centre(load=0.85, paused=0.25, patience=NEVER),
    "150 agents, truncated": Centre(150, 1, days=1, clock="truncated"),
    "150 agents, handovers, peaked": Centre(150, 1.05, days=1, shift=2, peaked=True, clock="stamps"),
    "150 agents, pauses at random": Centre(150, 1, days=1, paused=0.15, pauses="at random", clock="rounded"),
}
MISFITTING = {
    "Erlang-3 patience": Centre(patience=180, shape="erlang-3"),
    "Erlang-3 patience, 4 agents, two days": Centre(4, days=2, patience=180, shape="erlang-3"),
    "fixed patience": Centre(patience=120, shape="fixed"),
    "mixed patience": Centre(shape="mixed", clock="rounded"),
    "newest call first": Centre(load=1.1, newest_first=True),
}


def fitted(centre, seed, **options):
    log, truth = simulate(centre, seed)
    with warnings.catch_warnings(action="ignore"):
        return bdq.fit(log, **options), truth


def row(name, centre, seeds):
    fits, truths = zip(*(fitted(centre, seed) for seed in range(seeds)), strict=True)
    misses = np.array([(fit.availability or np.nan) - truth for fit, truth in zip(fits, truths, strict=True)])
    errors = np.array([fit.standard_errors.get("availability", np.nan) for fit in fits])
    patience = np.mean([(fit.patience or np.nan) / centre.patience - 1 for fit in fits])
    shares = (
        np.mean(np.abs(misses) < 1.96 * errors),
        np.mean([bool(fit.warnings) for fit in fits]),
        np.mean(["--shrinkage" in fit.flags for fit in fits]),
    )
    cells = [f"{np.nanmean(misses):+.3f}", f"{np.nanstd(misses):.3f}", f"{np.nanmean(errors):.3f}"]
    cells += [*(f"{share:.0%}" for share in shares), "" if np.isnan(patience) else f"{patience:+.1%}"]
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| Log | Bias | Spread | Standard error | Covered | Warned | `--shrinkage` | Bias of patience |")
    for name, centre in (FITTING | MISFITTING).items():
        if any(word in name for word in sys.argv[2:] or [""]):
            print(row(name, centre, int(sys.argv[1]) if sys.argv[1:] else 40), flush=True)
