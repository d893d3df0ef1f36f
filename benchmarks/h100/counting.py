"""What a compiled program would do in a step, read from XLA's final text."""

import functools
import re
from collections import Counter
from typing import NamedTuple

import jax

SCOPE = "counted_evaluation"
OPEN_TRIPS = 100  # that a loop of steps is taken to make, if the compiler cannot count them
COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
KERNEL = re.compile(r" (?:fusion|custom-call|copy|sort)\(")
SOLVER = re.compile(r'custom_call_target="[^"]*(?:solver|triangularSolve|cholesky)')
PRODUCT = re.compile(r'= \(?f32\[.*(?: dot\(|custom_call_target="__cublas\$(?:gemm|lt)).*')


class Counts(NamedTuple):
    launches: float  # a step, as are the next two
    solver_calls: float  # among the launches. They cannot enter a CUDA graph
    waits: float  # for the host: at a branch, and at each trip of a loop of unknown length
    tf32_products: int  # in the text
    kilobytes: int  # of scratch memory


def evaluation(function):
    """Marks the function whose calls, a batch at a time, are a program's steps."""
    return jax.named_scope(SCOPE)(function)


def count(programs, calls_a_step=1):
    """The program with the most steps gives the rates, with its start and end spread over them."""
    texts = [program.as_text() for program in programs]
    main = max(map(totals, texts), key=lambda found: (found["steps"], found["launches"]))
    if not main["steps"]:
        raise ValueError("No program calls a function that is marked as an `evaluation`.")
    steps = main["steps"] / calls_a_step
    return Counts(
        round(main["launches"] / steps, 1),
        round(main["solver_calls"] / steps, 2),
        round(main["waits"] / steps, 2),
        sum(not is_exact for text in texts for is_exact in precisions(text)),
        max(program.memory_analysis().temp_size_in_bytes for program in programs) // 1000,
    )


def precisions(text, scope=""):
    """For each float32 matrix product that was traced in `scope`, whether it avoids TF32."""
    lines = [line for line in PRODUCT.findall(text) if scope in line]
    return [bool(re.search(r"operand_precision\W+highest\W+highest", each, re.I)) for each in lines]


def totals(text):
    """Over one call. A branch counts its longer side, and an open loop with no steps one trip."""
    found = COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def called(line):
        return [
            name for name in re.findall(r"%([\w.\-]+)", line.partition("=")[2]) if name in bodies
        ]

    def evaluates(line):
        return SCOPE in line or any(SCOPE in bodies[name] for name in called(line))

    @functools.cache
    def total(name):
        counts, is_step = Counter(), False
        for line in bodies[name].splitlines():
            if " while(" in line:
                trip = total(re.search(r"body=%([\w.\-]+)", line)[1])
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                    trips = int(known[1])
                else:
                    trips = OPEN_TRIPS if trip["steps"] else 1
                    trip = trip + total(re.search(r"condition=%([\w.\-]+)", line)[1])
                    trip["waits"] += 1
                counts.update({key: trips * n for key, n in trip.items()})
            elif " conditional(" in line or " call(" in line:
                counts += max(map(total, called(line)), key=lambda side: side["launches"])
                counts["waits"] += " conditional(" in line
            elif KERNEL.search(line):
                counts["launches"] += 1
                counts["solver_calls"] += bool(SOLVER.search(line))
                is_step = is_step or evaluates(line)
        # Beside a loop of steps, the mark is only on what XLA has moved out of it.
        counts["steps"] = counts["steps"] or int(is_step)
        return counts

    return total(next(name for is_entry, name, _ in found if is_entry))
