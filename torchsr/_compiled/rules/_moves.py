"""Rules for operations that copy elements, or only move them about."""

from typing import Any

import numpy as np
import torch

from torchsr._compiled.lower._call import Call, Rule
from torchsr._compiled.lower._elements import cast
from torchsr._compiled.record._format import Ref


def _moved(call: Call) -> np.ndarray:
    """The rule for any operation that only moves elements about: run it on their codes."""

    def as_codes(value: Any) -> Any:
        if isinstance(value, Ref):
            return torch.from_numpy(call.elements.codes(value).copy())
        return list(map(as_codes, value)) if type(value) is tuple else value

    return call.op(*map(as_codes, call.args), **call.kwargs).numpy()


def _copied(call: Call) -> np.ndarray:
    source, target = call.args[call.name == "copy"], call.results[0]
    if source.dtype == target.dtype:
        return call.elements.codes(source)
    return call.elements.map(lambda x: cast(x, target.dtype), call.operand(source))


def _padded(call: Call) -> np.ndarray:
    value = call.graph.literal(call.get("value"), "double")
    code = call.elements.encode(cast(value, call.results[0].dtype)).item()
    codes = torch.from_numpy(call.elements.codes(call.args[0]).copy())
    return torch.constant_pad_nd(codes, call.args[1], code).numpy()


_MOVES = "cat stack flip roll repeat tril triu diag_embed select_scatter slice_scatter"
_MOVES += " diagonal_scatter select_backward slice_backward diagonal_backward"
RULES: dict[str, Rule] = {
    **dict.fromkeys(_MOVES.split(), _moved),
    **dict.fromkeys(["clone", "copy", "_to_copy"], _copied),
    "constant_pad_nd": _padded,
}
