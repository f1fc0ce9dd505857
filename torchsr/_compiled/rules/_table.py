"""The rules of all operations that are not elementwise, by their names in `torch.ops.aten`."""

from torchsr._compiled.lower._call import Rule
from torchsr._compiled.rules import (
    _checks,
    _draws,
    _indexing,
    _lu,
    _matrices,
    _matrix_exponential,
    _moves,
    _reductions,
    _searching,
    _sorting,
)

RULES: dict[str, Rule] = {
    **_checks.RULES,
    **_draws.RULES,
    **_indexing.RULES,
    **_lu.RULES,
    **_matrices.RULES,
    **_matrix_exponential.RULES,
    **_moves.RULES,
    **_reductions.RULES,
    **_searching.RULES,
    **_sorting.RULES,
}
