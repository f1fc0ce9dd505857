"""Reads chorales from JSON, as piano rolls.

Whatever cannot be read ends the program, with a message that names the file and the place.
"""

import json
import sys

import torch

from shared import json_file

LOWEST, HIGHEST = 21, 108  # The piano's keys, as MIDI numbers.
SETS = ("train", "valid", "test")


def read(path):
    """The training, validation and test sets: each a list of rolls `[T, 88]` of 0 and 1."""
    sets = json_file.read(path)
    absent = [name for name in SETS if not isinstance(sets, dict) or name not in sets]
    if absent:
        sys.exit(f"{path} must be an object with the keys {', '.join(SETS)}, but lacks {absent}.")
    return [_rolls(sets[name], f"{path}, {name}") for name in SETS]


def _rolls(chorales, place):
    _require_list(chorales, place, "one or more chorales")
    return [_roll(steps, f"{place} chorale {n}") for n, steps in enumerate(chorales, 1)]


def _roll(steps, place):
    _require_list(steps, place, "one or more steps")
    roll = torch.zeros(len(steps), HIGHEST - LOWEST + 1)
    for t, notes in enumerate(steps):
        if notes != []:  # A rest.
            _require_list(notes, f"{place}, step {t + 1}", "notes")
        for note in notes:
            if note not in range(LOWEST, HIGHEST + 1):
                sys.exit(
                    f"{place}, step {t + 1}: a note must be a whole MIDI number from {LOWEST} to "
                    f"{HIGHEST}, not {json.dumps(note):.40}."
                )
        roll[t, [int(note) - LOWEST for note in notes]] = 1
    return roll


def _require_list(value, place, items):
    if not (isinstance(value, list) and value):
        sys.exit(f"{place}: expected a list of {items}, not {json.dumps(value):.40}.")
