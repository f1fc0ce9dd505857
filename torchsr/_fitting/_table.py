"""Formats a `Fit` as the table that printing it shows."""

import math
import textwrap
from typing import Any

_WIDTH = 78


def table(fit: Any) -> str:
    lines = [f"Maximum likelihood, {fit._method}", "=" * _WIDTH]
    noise = f" ± {fit.log_likelihood_error:.2g} (Monte Carlo)" if fit.log_likelihood_error else ""
    lines.append(f"log-likelihood  {fit.log_likelihood:.{2 if noise else 4}f}{noise}")
    lines.append(f"AIC             {2 * (fit._num_free - fit.log_likelihood):.2f}")
    if len(reached := sorted(fit.starts[~fit.starts.isnan()].tolist(), reverse=True)) > 1:
        gaps = [f"{reached[0] - v:.1f}" if math.isfinite(v) else "collapsed" for v in reached[1:]]
        lines.append(_wrapped("other starts    ", f"nats below the best: {', '.join(gaps)}"))
    width = max(len("parameter"), *map(len, [*fit._labels, *fit.estimates]))
    heads = "".join(f"{head:>13}" for head in ("estimate", "std. error", "[2.5%", "97.5%]"))
    lines += ["-" * _WIDTH, f"{'parameter':<{width}}{heads}"]
    for label, (*numbers, is_doubtful) in zip(fit._labels, fit._rows.tolist(), strict=True):
        cells = "".join(f"{'' if math.isnan(x) else format(x, '.5g'):>13}" for x in numbers)
        lines.append(f"{label:<{width}}{cells}{'  ?' * bool(is_doubtful)}".rstrip())
    listed = {label.partition("[")[0] for label in fit._labels}
    lines += [
        f"{name:<{width}}  {values.numel():,} numbers"
        for name, values in fit.estimates.items()
        if name not in listed
    ]
    lines.append("=" * _WIDTH)
    return "\n".join([*lines, *(_wrapped("Warning: ", doubt) for doubt in fit.warnings)])


def _wrapped(head: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=head, subsequent_indent=" " * len(head))
