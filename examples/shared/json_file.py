"""Reads a JSON file, or ends the program with a message that names the file and the fault."""

import json
import sys
from pathlib import Path


def read(path):
    def without_repeats(pairs):
        if len(dict(pairs)) < len(pairs):
            sys.exit(f"{path} gives a key twice.")
        return dict(pairs)

    try:
        # Given bytes, json finds the encoding itself.
        return json.loads(Path(path).read_bytes(), object_pairs_hook=without_repeats)
    except OSError as error:
        sys.exit(f"Cannot read {path}: {error.strerror}.")
    except json.JSONDecodeError as error:
        sys.exit(f"{path}, line {error.lineno}, column {error.colno}: not JSON ({error.msg}).")
    except UnicodeDecodeError:
        sys.exit(f"{path} is not Unicode text. Use the data's JSON file, saved as UTF-8.")
