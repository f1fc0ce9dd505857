"""The options and the closing lines that the examples share."""

import argparse
import shlex
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch


class _Help(argparse.ArgumentDefaultsHelpFormatter):
    def _get_help_string(self, action):
        # "(default: None)" tells a reader nothing.
        return action.help if action.default is None else super()._get_help_string(action)


def parser(script, description, logs=False):
    name = Path(script).stem
    options = argparse.ArgumentParser(description=description, formatter_class=_Help)
    options.add_argument("--picture", type=Path, default=f"{name}.png", help="where to save it")
    options.add_argument("--seed", type=int, default=0, help="the random seed")
    if logs:
        folder = Path("runs", name, time.strftime("%Y%m%d-%H%M%S"))
        options.add_argument("--logdir", type=Path, default=folder, help="for TensorBoard")
    return options


def add_data(options, name, layout):
    """The path of data that the script downloads if none is given."""
    default = "the published data, downloaded once into $TORCHSR_DATA or your cache folder"
    options.add_argument(name, nargs="?", type=Path, help=f"{layout} (default: {default})")


def parse(options):
    args = options.parse_args()
    torch.manual_seed(args.seed)
    return args


def panels(count):
    return plt.subplots(1, count, figsize=(5 * count, 4), layout="constrained", squeeze=False)[1][0]


def finish(args):
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(args.picture, dpi=100)
    plt.close()
    print(f"Saved {args.picture}")
    if "logdir" in args:
        print(f"See the logs with: tensorboard --logdir {shlex.quote(str(args.logdir))}")


def rmse(estimate, truth):
    """The time average of the root mean, over the series, of the squared Euclidean error."""
    return (estimate - truth).square().sum(-1).mean(0).sqrt().mean().item()
