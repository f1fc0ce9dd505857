"""Fit the Nile's two variances from a poor start, by particles and exactly."""

from shared import common
from statsmodels.datasets import nile

import torchsr
from torchsr.tensorboard import TensorBoardLogger

parser = common.parser(__file__, __doc__, logs=True)
ignored = "is ignored, because the fit decides for itself when to stop"
parser.add_argument("--iterations", type=int, help=f"{ignored}. Older commands may still give it")
args = common.parse(parser)
if args.iterations is not None:
    print(f"--iterations {ignored}.")

data = nile.load_pandas().data
model = torchsr.models.LinearGaussian(
    1, 100_000, 1, 1000, 0, 1e7, learn=["transition_cov", "observation_cov"]
)
pf, y = torchsr.ParticleFilter(model, 1000), data["volume"]

left, right = common.panels(2)
torchsr.plot.estimate(pf(y), times=data["year"], ax=left, label="start")
with TensorBoardLogger(args.logdir) as logger:
    fit = torchsr.fit(pf, y, logger=logger)
torchsr.plot.estimate(pf(y), times=data["year"], ax=left, label="fitted")
torchsr.plot.profile(fit.profile("transition_cov"), ax=right)
print(fit, torchsr.fit(torchsr.KalmanFilter(model), y), sep="\n\n")

left.set(title="The Nile's filtered level ± 2 sd", xlabel="year", ylabel="flow (10⁸ m³)")
right.set(title="The level's variance, and its 95% interval", xscale="log")
common.finish(args)
