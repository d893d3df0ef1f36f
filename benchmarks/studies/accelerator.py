"""On a GPU or TPU: checks each entry point's answer, then times runs beside their peers.

It needs `pip install ".[jax-peers]"` and JAX's build for the device, and then no network.
"""

import argparse
import contextlib
import json
import sys
import time
from pathlib import Path

import jax

import liso_jax as liso
from benchmarks.accelerator import races
from benchmarks.accelerator.answers import CHECKS
from benchmarks.accelerator.isolation import Worker

TINY = ["--size small --out SCRATCH/accelerator.json"]
SIZES = {"full": races.FULL, "small": races.SMALL}
SHARES = 4  # of an even split of the time that is left, which one case may take


def describe():
    device = jax.devices()[0]
    versions = {"jax": jax.__version__, "liso_jax": liso.__version__}
    return {"device": device.device_kind, "platform": device.platform, **versions}


def run_case(size, name, side):
    jax.config.update("jax_enable_compilation_cache", False)
    if side is None:
        CHECKS[name]()
        return {}
    return SIZES[size][name][side]()._asdict()


def cells(row):
    if "error" in row:
        return ["FAILED: " + " ".join(row["error"].split())[:200]]
    if row["side"] is None:
        return ["right"]
    step, target, compiling = (row[field] for field in races.Timing._fields)
    reached = "not reached" if target is None else f"{target * 1e3:,.1f}"
    return [row["side"], f"{step * 1e6:,.0f}", reached, f"{compiling:.1f}"]


def show(row, ours):
    """A peer's row ends with its times over those of `ours`."""
    line = [row["case"], *[row["side"]] * ("error" in row and bool(row["side"])), *cells(row)]
    if row["side"] and row is ours:
        line.append("")
    elif row["side"]:
        pairs = [(row.get(field), ours.get(field)) for field in races.Timing._fields]
        line.append(", ".join(f"{a / b:.2f}" if a and b else "-" for a, b in pairs))
    print("|", " | ".join(line), "|", flush=True)


def run_cases(worker, size, cases, deadline):
    """Yields a row for each case, whatever becomes of it."""
    for index, (name, side) in enumerate(cases):
        left, row = deadline - time.monotonic(), {"case": name, "side": side}
        try:
            if left <= 0:
                raise TimeoutError("no time was left")
            limit = left * min(SHARES / (len(cases) - index), 1)
            row |= worker.call(limit, run_case, size, name, side)
        except Exception as error:
            row["error"] = f"{type(error).__name__}: {error}"
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--size", choices=list(SIZES), help="by default small on a CPU, and else full")
    add("--out", type=Path, default=Path("out/accelerator.json"), help="written after each case")
    add("--seconds", type=float, default=460, help="the limit for the whole run")
    options = parser.parse_args()
    deadline = time.monotonic() + options.seconds
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(Worker()) as worker:
        report, rows = worker.call(options.seconds, describe), []
        size = options.size or ("small" if report["platform"] == "cpu" else "full")
        print(f"liso_jax {report['liso_jax']}, JAX {report['jax']} on {report['device']}\n")
        print("| entry point | answer |\n| --- | --- |")
        timed = [(name, side) for name, sides in SIZES[size].items() for side in sides]
        for row in run_cases(worker, size, [(name, None) for name in CHECKS] + timed, deadline):
            if (row["case"], row["side"]) == timed[0]:
                columns = "µs a step | ms to the target | s to compile | the peer's over ours"
                print(f"\n| on {report['device']} | side | {columns} |\n" + "| --- " * 6 + "|")
            show(row, row if row["side"] in (None, "liso_jax") else rows[-1])
            rows.append(row)
            text = json.dumps(report | {"size": size, "rows": rows}, indent=1)
            options.out.write_text(text, "utf-8")
    print(f"\nWrote {options.out}")
    if failed := [row["case"] for row in rows if "error" in row]:
        sys.exit(f"These failed: {'; '.join(failed)}.")
