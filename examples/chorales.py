"""Train a variational recurrent network and its proposal on Bach's chorales, and generate some.

The data is the split of Boulanger-Lewandowski, Bengio and Vincent (2012), at quarter notes:
jsb-chorales-quarter.json, from https://github.com/czhuang/JSB-Chorales-dataset.
"""

import copy
import math
import sys
import time
import zlib
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from shared import checkpoints, common, downloads, jsb, vrnn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.tensorboard import SummaryWriter

import torchsr
from torchsr import SemiIndependentResampler as SR
from torchsr.tensorboard import TensorBoardLogger

HIDDEN, LATENT, BATCH, TEST_PARTICLES = 128, 6, 16, 128
# What a resumed run must share with the saved one.
SETTINGS = ("width", "particles", "k", "dropout", "rate", "seed")


def arguments():
    parser = common.parser(__file__, __doc__, logs=True)
    layout = "JSON, in which train, valid and test each list chorales, steps and MIDI notes"
    common.add_data(parser, "file", layout)
    add = parser.add_argument
    add("--checkpoint", type=Path, default="chorales.pt", help="saved each epoch, and resumed")
    add("--epochs", type=int, default=30, help="stop at this many, counting those saved")
    add("--minutes", type=float, default=math.inf, help="or after this much CPU time in training")
    add("--width", type=int, default=128, help="the GRU's units")
    add("--particles", type=int, default=4, help="N in training")
    add("--k", type=int, default=3, help="SR's redraws; 0 for systematic resampling instead")
    add("--dropout", type=float, default=0.2, help="on the GRU's input and output")
    add("--rate", type=float, default=0.012, help="Adam's first learning rate")
    args = common.parse(parser)
    for name in ("epochs", "minutes", "width", "particles", "rate"):
        if not getattr(args, name) > 0:
            parser.error(f"--{name} must be positive")
    if not 0 <= args.k <= args.particles:
        parser.error("--k must be from 0 to --particles")
    if not 0 <= args.dropout < 1:
        parser.error("--dropout must be at least 0, and below 1")
    return args


def build(args, frequencies):
    # The score gradient says little about a proposal, so the pathwise one trains both networks.
    if args.k:
        layer = SR(args.k, "cyclic", reweight=True, gradient="pathwise")
    else:
        layer = torchsr.SystematicResampler(gradient="pathwise")
    model = vrnn.Network(frequencies, args.width, HIDDEN, LATENT)
    proposal = vrnn.Proposal(len(frequencies), HIDDEN, LATENT)
    return torchsr.ParticleFilter(model, args.particles, layer, proposal)


def batches(rolls, size, jitter=0):
    """Rolls of about one length, `[size, T, 88]`. They are padded with NaN, which is missing."""
    lengths = torch.tensor([len(roll) for roll in rolls])
    order = (lengths + jitter * torch.rand(len(rolls))).argsort(stable=True)
    return [pad_sequence([rolls[i] for i in part], True, math.nan) for part in order.split(size)]


@torch.no_grad()
def score(pf, rolls, seed):
    """The log-likelihood of all the rolls, over their number of steps. There is no dropout."""
    runs = (pf(y, seed=seed + i) for i, y in enumerate(batches(rolls, 2 * BATCH)))
    return sum(run.log_likelihood.sum().item() for run in runs) / sum(map(len, rolls))


def train_epoch(pf, average, optimizer, rolls, epoch, args, logger):
    # An epoch's draws follow from its number, so no random state need be saved.
    torch.manual_seed(hash((args.seed, epoch)))
    ys, usual_steps = batches(rolls, BATCH, jitter=4), BATCH * sum(map(len, rolls)) / len(rolls)
    for iteration, i in enumerate(torch.randperm(len(ys)), epoch * len(ys)):
        optimizer.zero_grad()
        result = pf(ys[i], inputs=pf.model.dropout_masks(ys[i], args.dropout))
        total = result.log_likelihood.sum()
        (-total / usual_steps).backward()  # One divisor, so short chorales weigh no more.
        steps = ys[i][..., 0].isfinite().sum()
        logger.log_training(iteration, -total / steps, result, module=pf)
        torch.nn.utils.clip_grad_norm_(pf.parameters(), 3.0)
        # Neither schedule depends on --epochs, so a finished run can be made longer.
        optimizer.param_groups[0]["lr"] = args.rate / (1 + iteration / 500)
        optimizer.step()
        for mean, weight in zip(average.parameters(), pf.parameters(), strict=True):
            mean.detach().lerp_(weight.detach(), 10 / (10 + iteration))


def fit(train, valid, args):
    """The filter whose averaged weights had the best validation bound, and the run's record."""
    notes = torch.cat(train)
    pf = build(args, notes.mean(0))
    average, best = copy.deepcopy(pf), copy.deepcopy(pf)
    optimizer = torch.optim.Adam(pf.parameters(), args.rate, betas=(0.9, 0.99))
    parts = {"filter": pf, "average": average, "best": best, "optimizer": optimizer}
    settings = {f"--{name}": getattr(args, name) for name in SETTINGS}
    settings["data of checksum"] = zlib.crc32(torch.cat([notes, *valid]).byte().numpy())
    record = {"bounds": [], "minutes": 0.0}
    if args.checkpoint.exists():
        record = checkpoints.load(args.checkpoint, parts, settings)
        print(f"Resuming {args.checkpoint} after epoch {len(record['bounds'])}")
    bounds = record["bounds"]
    with SummaryWriter(args.logdir) as writer, TensorBoardLogger(writer) as logger:
        while len(bounds) < args.epochs and record["minutes"] < args.minutes:
            start = time.process_time()
            train_epoch(pf, average, optimizer, train, len(bounds), args, logger)
            record["minutes"] += (time.process_time() - start) / 60
            bounds.append(score(average, valid, args.seed))
            if bounds[-1] == max(bounds):
                best.load_state_dict(average.state_dict())
            checkpoints.save(args.checkpoint, parts, settings, record)
            writer.add_scalar("valid/bound", bounds[-1], len(bounds))
            spent = f"{record['minutes']:5.1f} CPU minutes"
            print(f"epoch {len(bounds):3} {spent}   validation bound {bounds[-1]:.3f}", flush=True)
    return best, record


def draw(rolls):
    _, axes = plt.subplots(len(rolls), figsize=(10, 6), layout="constrained", sharey=True)
    for ax, roll in zip(axes, rolls, strict=True):
        steps, keys = roll.nonzero().T
        ax.barh(keys + jsb.LOWEST, 1, 0.9, steps)
        ax.set(ylabel="MIDI note", xlim=(0, len(roll)))
    axes[0].set_title("Generated chorales")
    axes[-1].set_xlabel("quarter note")


def main():
    args = arguments()
    train, valid, test = jsb.read(args.file or downloads.fetch("chorales"))
    try:
        pf, record = fit(train, valid, args)
    except KeyboardInterrupt:
        sys.exit("\nStopped. The same command resumes from the last finished epoch.")
    bounds = record["bounds"]
    print(f"Epoch {bounds.index(max(bounds)) + 1} was best. Test log-likelihood, in nats a step:")
    print(f"  the training bound, N = {args.particles:<3} {score(pf, test, args.seed):7.3f}")
    many = torchsr.ParticleFilter(pf.model, TEST_PARTICLES, proposal=pf.proposal)
    print(f"  with {TEST_PARTICLES} particles          {score(many, test, args.seed):7.3f}")
    draw(pf.model.simulate(64, batch_shape=2, seed=args.seed)[1])
    with SummaryWriter(args.logdir) as writer:
        writer.add_figure("piano roll", plt.gcf(), len(bounds), close=False)
    common.finish(args)


if __name__ == "__main__":
    main()
