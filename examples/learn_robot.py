"""Learn a robot's noise and odometry calibration on one robot's logs, and test on another's."""

import torch
from robot import Robot, position_rmse
from shared import common, mrclam

import torchsr
from torchsr.tensorboard import TensorBoardLogger

parser = common.parser(__file__, __doc__, logs=True)
parser.add_argument("folder", nargs="?", help=mrclam.FOLDER)
parser.add_argument("--train", type=int, default=3, help="the robot to learn on")
parser.add_argument("--test", type=int, default=5, help="the robot to test on")
parser.add_argument("--iterations", type=int, default=60, help="steps of the optimiser")
parser.add_argument(
    "--loss", choices=["likelihood", "position"], default="likelihood", help="what to optimise"
)
args = common.parse(parser)
if args.folder is None:
    parser.error(f"this script does not download its data. Give {mrclam.FOLDER}")
train, test = (mrclam.read_log(args.folder, robot) for robot in (args.train, args.test))


def evaluate(parameters, label):
    model = Robot(test.landmarks, test.pose[0]).requires_grad_(False)
    model.load_state_dict(parameters)
    tester = torchsr.ParticleFilter(model, 1000)
    tester.compile()
    result = tester(test.sightings, test.odometry)
    noise, gain = (p.exp().numpy().round(3) for p in (model.log_noise, model.log_odometry_gain))
    print(f"{label}: noise {noise}, odometry gains {gain}")
    print(f"  robot {args.test}: RMSE {position_rmse(result, test):.3f} m", end=", ")
    print(f"log-likelihood {result.log_likelihood:.0f}")
    torchsr.plot.rmse(result, test.pose, coordinates=[0, 1], ax=ax, label=label, linewidth=1)


# One long drive becomes a batch of short ones. Motion capture says where each starts.
length = min(100, len(train.pose))
odometry, sightings, pose = (series.unfold(0, length, length).mT for series in train[1:])
pf = torchsr.ParticleFilter(Robot(train.landmarks, pose[:, 0]), 200)
pf.compile()
optimizer = torch.optim.Adam(pf.parameters(), lr=0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.iterations)
(ax,) = common.panels(1)
evaluate(pf.model.state_dict(), "before")
with TensorBoardLogger(args.logdir) as logger:
    for iteration in range(args.iterations):
        optimizer.zero_grad()
        result = pf(sightings, odometry)
        if args.loss == "likelihood":
            loss = -result.log_likelihood.mean()
        else:
            loss = (result.mean - pose)[..., :2].square().sum(-1).mean()
        loss.backward()
        logger.log_training(iteration, loss, result, pose, pf, coordinates=[0, 1])
        optimizer.step()
        schedule.step()
evaluate(pf.model.state_dict(), "after")
ax.set(title=f"Robot {args.test}", ylabel="position error (m)")
common.finish(args)
