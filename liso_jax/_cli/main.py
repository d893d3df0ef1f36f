"""The entry point of the `liso` command."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

import jax
import platformdirs

import liso_jax
from liso_jax._cli import bench, paper, refine, rl

_COMMANDS = (bench, paper, refine, rl)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one subcommand. Bad input ends in one line on standard error, and exit code 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the code page
    parser = argparse.ArgumentParser(prog="liso", description=liso_jax.__doc__)
    parser.add_argument("--version", action="version", version=f"liso {liso_jax.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        command.register(subparsers)
    options = parser.parse_args(argv)
    if argv is None:
        _use_compilation_cache()
    try:
        options.run(options)
        print(end="", flush=True)  # so that a failed write is reported here, and not at exit
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError) as error:
        print("liso: error:", *str(error).splitlines(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _use_compilation_cache() -> None:
    """Keeps compiled programs between commands, unless the user has set JAX's cache already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = platformdirs.user_cache_dir("liso_jax")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
