"""Localise a real robot from its odometry and its sightings of landmarks (UTIAS MRCLAM logs)."""

import torch
from shared import common, mrclam
from torch.distributions import Normal

import torchsr
from torchsr.distributions import AngleNormal


class Robot(torchsr.StateSpaceModel):
    """The state is (x, y, heading), and the inputs are the odometer's distance and turn."""

    def __init__(self, landmarks, start):
        super().__init__()
        self.register_buffer("landmarks", landmarks, persistent=False)
        self.register_buffer("start", start, persistent=False)
        # A step's noise in position and heading, then a sighting's in range and bearing.
        # The range's is generous, because its errors repeat from one sighting to the next.
        self.log_noise = torch.nn.Parameter(torch.tensor([0.01, 0.025, 0.6, 0.04]).log())
        self.log_odometry_gain = torch.nn.Parameter(torch.zeros(2))

    def initial(self, step):
        return Normal(self.start, 0.05)

    def transition(self, x, step):
        distance, turn = (step.inputs * self.log_odometry_gain.exp()).unbind(-1)
        course = x[..., 2] + turn / 2
        move = torch.broadcast_tensors(distance * course.cos(), distance * course.sin(), turn)
        return AngleNormal(x + torch.stack(move, -1), self.log_noise[[0, 0, 1]].exp(), angles=[2])

    def observation(self, x, step):
        east, north = self.landmarks[:, 0] - x[..., :1], self.landmarks[:, 1] - x[..., 1:2]
        expected = torch.stack([east.hypot(north), north.atan2(east) - x[..., 2:]], -1)
        noise = self.log_noise[2:].exp().repeat(len(self.landmarks))
        return AngleNormal(expected.flatten(-2), noise, angles=slice(1, None, 2))


def position_rmse(result, log):
    return (result.mean - log.pose)[:, :2].square().sum(-1).mean().sqrt().item()


def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("folder", nargs="?", help=mrclam.FOLDER)
    parser.add_argument("--robots", type=int, nargs="+", default=[3, 5], help="which to localise")
    args = common.parse(parser)
    if args.folder is None:
        parser.error(f"this script does not download its data. Give {mrclam.FOLDER}")
    logs = {robot: mrclam.read_log(args.folder, robot) for robot in args.robots}

    for ax, (robot, log) in zip(common.panels(len(logs)), logs.items(), strict=True):
        model = Robot(log.landmarks, log.pose[0]).requires_grad_(False)
        resampler = torchsr.SemiIndependentResampler(k=4, schedule="cyclic")
        sr, plain = (
            torchsr.ParticleFilter(model, 200, resampler),
            torchsr.ParticleFilter(model, 1000),
        )
        sr.compile()
        plain.compile()
        result, bootstrap = sr(log.sightings, log.odometry), plain(log.sightings, log.odometry)
        # With no noise and nothing observed, the filter is dead reckoning.
        model.log_noise.fill_(-20)
        blind = plain(log.sightings * torch.nan, log.odometry)
        runs = {"SR": result, "bootstrap": bootstrap, "dead reckoning": blind}
        errors = (f"{name} {position_rmse(run, log):.3f} m" for name, run in runs.items())
        print(f"Robot {robot}, position RMSE: {', '.join(errors)}")
        ax.plot(*log.landmarks.T, "*", color="C1", label="landmarks")
        torchsr.plot.track(result, log.pose, ax=ax, label="SR", linewidth=1)
        ax.set(title=f"Robot {robot}", xlabel="x (m)", ylabel="y (m)")
    common.finish(args)


if __name__ == "__main__":
    main()
