"""Train a recurrent network that reads a series backwards, and gives a twist and a proposal.

The growth model observes x² / 20, which hides the state's sign, so no Gaussian twist serves it. The
next observation does hint at the sign, and that is what the network can pass back.
"""

import math

import torch
from shared import common
from torch import nn
from torch.distributions import Normal

import torchsr
from torchsr.tensorboard import TensorBoardLogger

WIDTH = 16


def drift(x):
    return x / 2 + 25 * x / (1 + x * x)


def size_of(y):
    """The |x| that an observation suggests."""
    return (20 * y).clamp(min=0).sqrt()


class Growth(torchsr.StateSpaceModel):
    def initial(self, step):
        return Normal(0.0, math.sqrt(5))

    def transition(self, x, step):
        return Normal(drift(x) + 8 * math.cos(1.2 * step.t), math.sqrt(10))

    def observation(self, x, step):
        return Normal(x * x / 20, 1.0)


class Reader(nn.Module):
    """From y `[B, T, 1]`, features of what comes after each step: half for each head below."""

    def __init__(self):
        super().__init__()
        self.recurrent = nn.GRU(3, 2 * WIDTH, batch_first=True)
        self.output = nn.Linear(2 * WIDTH, 2 * WIDTH)

    def forward(self, y):
        phase = 1.2 * torch.arange(y.shape[1])[:, None].expand_as(y)
        rows = torch.cat([size_of(y) / 8, phase.cos(), phase.sin()], -1)
        from_here_on = self.recurrent(rows.flip(1))[0].flip(1)
        return self.output(nn.functional.pad(from_here_on[:, 1:], (0, 0, 0, 1)))


class Head(nn.Module):
    """One hidden layer, which is also fed the reader's features. It starts out giving zeros."""

    def __init__(self, num_inputs, num_outputs):
        super().__init__()
        self.hidden, self.output = nn.Linear(num_inputs, WIDTH), nn.Linear(WIDTH, num_outputs)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def of(self, columns, features):
        return self.output((self.hidden(torch.cat(columns, -1) / 5) + features).tanh())


class Twist(Head):
    def forward(self, x, step):
        return 4 * self.of([x, drift(x)], step.inputs[..., :WIDTH])[..., 0]


class Proposal(Head):
    def forward(self, prior, x, y, step):
        mean, size = torch.broadcast_tensors(prior.mean, size_of(y))
        found = self.of([mean, size, mean.abs() - size], step.inputs[..., WIDTH:])
        shift, pull, log_scale = found.split(1, -1)
        centre = mean + prior.stddev * shift + pull * (mean.sign() * size - mean)
        return Normal(centre, prior.stddev * log_scale.exp())


def train(model, reader, twist, proposal, args):
    """Raise the likelihood's bound on short simulated series, through all three networks."""
    smc = torchsr.TwistedSMC(model, 16, torchsr.SystematicResampler(1.0), proposal, twist)
    smc.compile()
    networks = nn.ModuleList([reader, twist, proposal])
    optimizer = torch.optim.Adam(networks.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.iterations)
    losses = []
    with TensorBoardLogger(args.logdir) as logger:
        for iteration in range(args.iterations):
            x, y = model.simulate(10, 64)
            optimizer.zero_grad()
            result = smc(y, reader(y))
            loss = -result.log_likelihood.mean() / 10
            loss.backward()
            if iteration % 10 == 0:
                logger.log_training(
                    iteration, loss, result, x, networks, curves=iteration % 500 == 0
                )
            nn.utils.clip_grad_norm_(networks.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            losses.append(loss.item())
    return losses


@torch.no_grad()
def compare(model, reader, twist, proposal, args):
    """Each method's errors `[runs, series]` on new series, against 200,000 particles."""
    y = model.simulate(args.steps, 20)[1]
    reference = torchsr.ParticleFilter(model, 200_000)
    methods = {
        "bootstrap": torchsr.ParticleFilter(model, 100),
        "learned proposal": torchsr.ParticleFilter(model, 100, proposal=proposal),
        "and learned twist": torchsr.TwistedSMC(model, 100, proposal=proposal, twist=twist),
    }
    for method in (reference, *methods.values()):
        method.compile()
    truth, copies = reference(y).log_likelihood, y.expand(50, -1, -1, -1)
    return {name: run(copies, reader(y)).log_likelihood - truth for name, run in methods.items()}


def main():
    parser = common.parser(__file__, __doc__, logs=True)
    parser.add_argument("--iterations", type=int, default=3000, help="steps of the optimiser")
    parser.add_argument("--steps", type=int, default=50, help="the length of the test series")
    args = common.parse(parser)
    torch.set_num_threads(1)  # The networks are too small to gain from more.
    parts = Growth(), Reader(), Twist(2, 1), Proposal(3, 3)
    parts[0].compile()
    losses, errors = train(*parts, args), compare(*parts, args)

    print(f"The log-likelihood's error with 100 particles, on 20 series of {args.steps} steps:")
    print(f"{'':<20}{'bias':>8}{'sd':>8}{'median':>8}")
    training, spread = common.panels(2)
    for name, error in errors.items():
        print(
            f"{name:<20}{error.mean():>8.2f}{error.var(0).mean().sqrt():>8.2f}{error.median():>8.2f}"
        )
        spread.ecdf(error.flatten(), label=name)
    training.plot(losses, linewidth=0.5)
    training.set(title="Training", xlabel="iteration", ylabel="loss, nats a step", yscale="log")
    spread.set_xscale("symlog", linthresh=1)
    spread.set(title="On new series", xlabel="log-likelihood's error", ylabel="share of runs below")
    spread.legend()
    common.finish(args)


if __name__ == "__main__":
    main()
