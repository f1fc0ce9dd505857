"""The rules of all operations that are not elementwise, by their names in `torch.ops.aten`."""

from torchsr._compiled.lower._call import Rule
from torchsr._compiled.rules import _checks, _draws, _indexing, _matrices, _moves, _reductions

RULES: dict[str, Rule] = {
    **_checks.RULES,
    **_draws.RULES,
    **_indexing.RULES,
    **_matrices.RULES,
    **_moves.RULES,
    **_reductions.RULES,
}
