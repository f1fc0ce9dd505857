"""Rules for the operations by which torch checks a value, and raises if it is invalid."""

import numpy as np
import torch

from torchsr._compiled.code._graph import BOOL, Node
from torchsr._compiled.lower._call import Call, Rule


def _checked(call: Call) -> list[np.ndarray]:
    is_linalg = call.name == "_linalg_check_errors"
    problem = "a distribution's check failed"
    if is_linalg:
        is_cholesky = "linalg.cholesky" in call.get("api_name")
        problem = "a matrix is not positive-definite" if is_cholesky else "a matrix is singular"

    def note(value: Node) -> Node:
        valid = value.eq(0) if is_linalg else value.to(BOOL)
        call.require(valid, problem, torch.linalg.LinAlgError if is_linalg else ValueError)
        return valid

    call.elements.map(note, call.operand(call.args[0]))
    return []


RULES: dict[str, Rule] = dict.fromkeys(["_is_all_true", "_linalg_check_errors"], _checked)
