"""Timing, and printing figures and verdicts."""

import statistics
import time

verdicts = []


def timed(function, times=1):
    """The median, in milliseconds."""
    figures = []
    for _ in range(times):
        began = time.perf_counter()
        function()
        figures.append((time.perf_counter() - began) * 1000)
    return statistics.median(figures)


def report(name, figures, unit="sagas/s"):
    """Prints and returns the median."""
    median = statistics.median(figures)
    digits = 0 if median >= 100 else 1 if median >= 10 else 2
    spread = f"{min(figures):,.{digits}f} to {max(figures):,.{digits}f}" if len(figures) > 1 else "once"
    print(f"  {name}: {median:,.{digits}f} {unit} ({spread})")
    return median


def report_all(figures, unit="sagas/s"):
    return [report(name, each, unit) for name, each in figures.items()]


def report_best(label, figures):
    """The best way among those that ran in every round, and its median."""
    medians = {way: report(label.format(way), each) for way, each in figures.items()}
    best = max(medians, key=lambda way: (len(figures[way]), medians[way]))
    return best, medians[best]


def verdict(name, value, *, least=None, most=None):
    met = value >= least if most is None else value <= most
    target = f"at least {least}" if most is None else f"at most {most}"
    verdicts.append(f"{'met   ' if met else 'MISSED'} {name}: {round(value, 3):g} ({target})")
    print(verdicts[-1])
