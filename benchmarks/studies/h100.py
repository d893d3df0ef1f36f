"""Launches, solver calls, waits and memory for a step, compiled for an H100, beside a peer's.

It needs no GPU: pip install -c constraints.txt ".[jax-peers]" "jax[cuda13]"

A step is one batch of evaluations, and a program's start and end are spread over its steps. A
branch counts its longer side, and a loop of unknown length counts 100 trips. In `fits` the peer's
step also takes derivatives. `--stored` prints the stored counts of all programs.
"""

import argparse
import csv
import re
import sys
import traceback

import jax

from benchmarks import DATA, ROOT
from benchmarks.h100.counting import Counts

TINY = ["--stored"]
TABLE = DATA / "h100_counts.csv"
PAGE = ROOT / "docs/devices.md"
OURS = "liso_jax"
MEMORY_SLACK = 1.1  # how XLA packs its buffers shifts with any change


def read():
    """The stored counts of each program and side."""
    rows = list(csv.reader(TABLE.read_text("utf-8").splitlines()))[1:]
    return {(name, side): Counts(*map(float, counts)) for name, side, *counts in rows}


def write(table):
    """Stores the counts, and renews those rows that the manual shows."""
    page = PAGE.read_text("utf-8")
    for (name, side), counts in table.items():
        page = re.sub(rf"(?m)^\| {name} \| {side} \|.*", row((name, side), counts), page)
    PAGE.write_text(page, "utf-8")
    lines = [("program", "side", *Counts._fields)]
    lines += [(*case, *(f"{n:.10g}" for n in counts)) for case, counts in table.items()]
    TABLE.write_text("".join(",".join(line) + "\n" for line in lines), "utf-8")


def rises(old, new):
    limits = old._replace(kilobytes=old.kilobytes * MEMORY_SLACK + 1)
    each = zip(Counts._fields, old, new, limits, strict=True)
    return [f"{field} rose from {a:g} to {b:g}" for field, a, b, limit in each if b > limit]


def row(case, counts):
    return "| " + " | ".join([*case, *(f"{n:,.10g}" for n in counts)]) + " |"


def measure(programs, with_peers):
    """Prints and returns the counts, and the names of the programs that do not compile."""
    table, failed = {}, []
    for name, program in programs.items():
        sides = {OURS: program.counts}
        if with_peers and program.peer:
            sides[program.peer[0]] = program.peer_counts
        for side, counts in sides.items():
            try:
                table[name, side] = counts()
                print(row((name, side), table[name, side]), flush=True)
            except Exception:
                traceback.print_exc()
                failed.append(f"{name}: {side} does not compile")
    return table, failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="programs; by default all")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--check", action="store_true", help="fail if one of our counts is above the stored one")
    add("--renew", action="store_true", help="store the counts")
    add("--stored", action="store_true", help="print the stored counts, and compile nothing")
    options, stored = parser.parse_args(), read()
    print("| program | side | launches | solver calls | waits | TF32 products | kB |")
    if options.stored:
        for case, counts in stored.items():
            if case[0] in options.names or not options.names:
                print(row(case, counts))
        return

    jax.config.update("jax_platforms", "cpu")
    from benchmarks.h100.programs import PROGRAMS

    if unknown := set(options.names) - set(PROGRAMS):
        parser.error(f"There is no program {min(unknown)!r}. They are {', '.join(PROGRAMS)}.")
    programs = {name: PROGRAMS[name] for name in options.names or PROGRAMS}
    table, faults = measure(programs, with_peers=not options.check)
    if options.renew:
        both = stored | table
        write({case: both[case] for name in PROGRAMS for case in both if case[0] == name})
    if options.check:
        for case, counts in table.items():
            found = rises(stored[case], counts) if case in stored else ["no counts are stored"]
            faults += [f"{case[0]}: {each}" for each in found]
        if any(counts != stored.get(case) for case, counts in table.items()):
            print("Counts have changed. To store them: python -m benchmarks h100 --renew")
    if faults:
        sys.exit("\n".join(faults))
