"""Train a proposal from observations alone, so that k = 5 beats the paper's k = 50."""

import torch
from shared import common

import torchsr
from torchsr import ParticleFilter
from torchsr import SemiIndependentResampler as SR
from torchsr.tensorboard import TensorBoardLogger

parser = common.parser(__file__, __doc__, logs=True)
parser.add_argument("--iterations", type=int, default=200, help="steps of the optimiser")
parser.add_argument("--tracks", type=int, default=500, help="new tracks to test on")
args = common.parse(parser)

model = torchsr.models.RangeBearing()
proposal = torchsr.proposals.GaussianProposal(state_dim=4, obs_dim=2)
# The recipe of docs/learning.md.
pf = ParticleFilter(model, 30, SR(5, reweight=True, gradient="pathwise"), proposal)
optimizer = torch.optim.Adam(proposal.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.iterations)

with TensorBoardLogger(args.logdir) as logger:
    for iteration in range(args.iterations):
        x, y = model.simulate(10, (16,))  # The states are for the logs only.
        optimizer.zero_grad()
        state, loss = None, 0.0
        for observation in y.split(1, dim=-2):
            result = pf(observation, state=state)
            part = -result.log_likelihood.mean()
            part.backward()
            # A gradient that runs back through earlier steps is far noisier.
            state, loss = result.state.detach(), loss + part.item()
        with torch.no_grad():
            result = pf(y, seed=iteration)  # The logs' curves need whole series.
        logger.log_training(iteration, loss, result, x, pf, curves=iteration % 25 == 0)
        torch.nn.utils.clip_grad_norm_(proposal.parameters(), 1.0)
        optimizer.step()
        schedule.step()

x, y = model.simulate(25, (args.tracks,))
errors, ess = common.panels(2)
for name, k, used in (("prior", 5, None), ("prior", 50, None), ("learned", 5, proposal)):
    with torch.no_grad():
        result = ParticleFilter(model, 100, SR(k), used)(y)
    label = f"{name}, k={k}"
    print(f"{label:<14} {100 + 99 * k:5} draws a step   RMSE {common.rmse(result.mean, x):.2f}")
    torchsr.plot.rmse(result, x, ax=errors, label=label)
    torchsr.plot.ess(result, ax=ess, label=label)
common.finish(args)
