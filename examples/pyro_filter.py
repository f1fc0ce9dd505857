"""One Pyro model with sharp observations: under Pyro's filter, under ours, with a learned guide."""

import pyro
import pyro.distributions as dist
import pyro.infer
import torch
from shared import common

import torchsr
from torchsr.tensorboard import TensorBoardLogger

parser = common.parser(__file__, __doc__, logs=True)
parser.add_argument("--iterations", type=int, default=200, help="steps of SVI")
parser.add_argument("--steps", type=int, default=100, help="the length of the test series")
args = common.parse(parser)
SIZE, NOISE = 3, 0.05


class Model:
    """A random walk in space, measured closely."""

    def init(self, state):
        state["x"] = pyro.sample("x", dist.Delta(torch.zeros(SIZE), event_dim=1))

    def step(self, state, y):
        state["x"] = pyro.sample("x", dist.Normal(state["x"], 1.0).to_event(1))
        pyro.sample("y", dist.Normal(state["x"], NOISE).to_event(1), obs=y)


class Guide:
    """Starts out as the model's own transition."""

    def init(self, state):
        pass

    def step(self, state, y):
        gain = pyro.param("gain", torch.tensor(0.0))
        scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
        pyro.sample("x", dist.Normal(state["x"].lerp(y, gain), scale).to_event(1))


def simulate(steps):
    x = torch.randn(steps, SIZE).cumsum(0)
    return x, x + NOISE * torch.randn(steps, SIZE)


def step_by_step(smc):
    """All that Pyro's own filter offers."""
    smc.init()
    means = []
    for y_t in y:
        smc.step(y_t)
        means.append(smc.get_empirical()["x"].mean)
    return torch.stack(means)


def at_once(smc):
    smc.init()
    return smc.run(y).mean["x"]


@torch.no_grad()
def test(name, smc, means_of=at_once):
    errors = (means_of(smc) - x).norm(dim=-1)
    print(f"{name:<24} RMSE {errors.square().mean().sqrt():.3f}")
    ax.semilogy(errors, label=name)


x, y = simulate(args.steps)
(ax,) = common.panels(1)
test("Pyro", pyro.infer.SMCFilter(Model(), Guide(), 100, 0), step_by_step)
resampler = torchsr.SemiIndependentResampler(k=50)
test("torchsr, k=50", torchsr.pyro.SMCFilter(Model(), Guide(), 100, 0, resampler=resampler))

pathwise = torchsr.SystematicResampler(gradient="pathwise")
smc = torchsr.pyro.SMCFilter(Model(), Guide(), 4, 0, resampler=pathwise)
smc.compile()


def objective(y):
    smc.init()
    pyro.factor("likelihood", smc.run(y).log_likelihood)


optimizer = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99, "clip_norm": 1.0})
svi = pyro.infer.SVI(objective, lambda y: None, optimizer, pyro.infer.Trace_ELBO())
with TensorBoardLogger(args.logdir) as logger:
    for iteration in range(args.iterations):
        logger.log_training(iteration, svi.step(simulate(10)[1]), smc)
test("torchsr, learned guide", torchsr.pyro.SMCFilter(Model(), Guide(), 100, 0))
print(f"gain {pyro.param('gain'):.3f} and scale {pyro.param('scale'):.3f} (best: 0.998, 0.050)")
ax.set(xlabel="step", ylabel="error of the mean", title="100 particles each")
ax.legend()
common.finish(args)
