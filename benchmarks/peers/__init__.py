"""Other libraries' bootstrap filters on the paper's model. None is a dependency of torchsr.

Each module has `prepare(y, num_particles, noise, device)`, for `y` `[B, T, 2]` in NumPy. It returns
a function that filters all series, resampling systematically below an ESS of N/2, and returns the
means `[B, T, 4]` and the log-likelihoods `[B]` (NaN if the library has none).
"""

import importlib
import os
import pickle
import subprocess
import sys
from pathlib import Path

NAMES = {"Pyro": "with_pyro", "smcx": "with_smcx", "particles": None, "PyDPF": "with_pydpf"}


class Absent(Exception):
    """The peer cannot run here."""


def prepare(name, y, num_particles, noise, device):
    if name == "particles":
        if device != "cpu":
            raise Absent("it needs the CPU")
        return worker("PARTICLES_PYTHON", "with_particles.py", (y.tolist(), num_particles, noise))
    try:
        module = importlib.import_module(f"peers.{NAMES[name]}")
    except ImportError as error:
        raise Absent(f"{error.name} is not installed") from error
    return module.prepare(y, num_particles, noise, device)


def worker(variable, script, message):
    """A function that sends `message` to `script`, and returns its answer.

    particles needs NumPy 1, and pypomp a JAX of its choice. So each runs in a process of its own,
    on the Python that the environment's `variable` names, and talks in plain lists.
    """
    if not (python := os.environ.get(variable)):
        raise Absent(f"it needs {variable}")
    command = [python, Path(__file__).with_name(script)]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def run():
        pickle.dump(message, process.stdin)
        process.stdin.flush()
        try:
            return pickle.load(process.stdout)
        except EOFError:
            sys.exit(f"{python} could not run {script}.")

    return run
