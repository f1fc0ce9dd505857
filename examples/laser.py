"""Localise a robot in the Intel Research Lab from its laser scans and its odometry.

The log was collected by Dirk Hähnel. Its raw and corrected poses are intel_gfs and
intel_corrected_log in DataSet/PreprocessedData of
https://github.com/xiaofeng419/SLAM-2D-LIDAR-SCAN. The even scans make the map, and the odd ones are
filtered, by the likelihood field of Thrun, Burgard and Fox (2005).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from shared import common, downloads
from shared.intel import BEAMS, MAX_RANGE, read_scans
from torch.distributions import Normal

import torchsr
from torchsr.distributions import AngleNormal

USED = slice(5, None, 10)  # Neighbouring beams err alike, so 18 of them serve.
CELL = 0.05
SPREAD = 0.1  # Of a beam's end about the nearest wall.


class Localisation(torchsr.StateSpaceModel):
    """The inputs are the odometer's move since the last scan: ahead, to the left, and the turn.

    `field` `[X, Y]` is the log-density of a beam that ends in each cell, counted from `corner`.
    """

    def __init__(self, field, corner, start):
        super().__init__()
        self.register_buffer("field", field)
        self.register_buffer("corner", corner)
        self.register_buffer("start", start)
        self.register_buffer("beams", BEAMS[USED].clone())

    def initial(self, step):
        return {"position": Normal(self.start[:2], 0.1), "heading": Normal(self.start[2:], 0.1)}

    def transition(self, x, step):
        ahead, left, turn = step.inputs[..., :1], step.inputs[..., 1:2], step.inputs[..., 2:]
        cos, sin = x["heading"].cos(), x["heading"].sin()
        move = torch.cat([ahead * cos - left * sin, ahead * sin + left * cos], -1)
        return {
            "position": Normal(x["position"] + move, 0.1),
            "heading": AngleNormal(x["heading"] + turn, 0.1),
        }

    def observation(self, x, step):
        def log_weight(ranges):
            returned = ~ranges.isnan()
            ranges = torch.where(returned, ranges, 0.0)
            place, directions = x["position"] - self.corner, x["heading"] + self.beams
            east = self.cell(place[..., :1] + ranges * directions.cos(), axis=0)
            north = self.cell(place[..., 1:] + ranges * directions.sin(), axis=1)
            return torch.where(returned, self.field[east, north], 0.0).sum(-1)

        return log_weight

    def cell(self, metres, axis):
        """Beyond the map, that on its edge, which is far from any wall."""
        return (metres / CELL).clamp(0, self.field.shape[axis] - 1).long()


class Problem(NamedTuple):
    model: Localisation
    ranges: torch.Tensor  # [T, 18], NaN where a beam did not return
    moves: torch.Tensor  # [T, 3]
    poses: torch.Tensor  # [T, 3]: the reference's x, y and heading


def read_problem(path):
    odometry, reference, ranges = read_scans(path)
    field, corner = likelihood_field(reference[::2], ranges[::2])
    arrays = field, corner, ranges[1::2, USED], moves_between(odometry[1::2]), reference[1::2]
    field, corner, *series = (torch.tensor(array, dtype=torch.float32) for array in arrays)
    return Problem(Localisation(field, corner, series[-1][0]), *series)


def moves_between(poses):
    """Each pose `[T, 3]` as seen from the one before."""
    change = np.diff(poses, axis=0, prepend=poses[:1])
    move = (change[:, :2] @ [1, 1j]) * np.exp(-1j * (poses[:, 2] - change[:, 2]))
    return np.column_stack([move.real, move.imag, np.angle(np.exp(1j * change[:, 2]))])


def likelihood_field(poses, ranges):
    """Each cell's log-density `[X, Y]`, and the map's lowest corner. Walls are where beams end."""
    directions = np.exp(1j * (poses[:, 2:] + BEAMS.numpy()))
    ends = ((poses[:, :2] @ [1, 1j])[:, None] + ranges * directions)[np.isfinite(ranges)]
    ends = np.column_stack([ends.real, ends.imag])
    reach = round(6 * SPREAD / CELL)  # Any further, and the uniform part is all that counts.
    corner = ends.min(0) - (reach + 1.5) * CELL
    cells = ((ends - corner) / CELL).astype(int)
    squares = np.full(cells.max(0) + reach + 2, np.inf)
    squares[tuple(cells.T)] = 0
    # The squared distance to the nearest wall can be found along one axis, and then the other.
    for axis in (0, 1):
        before = squares
        for shift in range(-reach, reach + 1):
            squares = np.minimum(squares, np.roll(before, shift, axis) + (shift * CELL) ** 2)
    near = np.exp(-squares / (2 * SPREAD**2)) / (SPREAD * math.sqrt(math.tau))
    return np.log(0.95 * near + 0.05 / MAX_RANGE), corner


def main():
    parser = common.parser(__file__, __doc__)
    layout = (
        "the folder of intel_gfs and intel_corrected_log, or a table with a row for each scan and "
        "the columns time, odom_x, odom_y, odom_theta, ref_x, ref_y, ref_theta, and r0 to r179: "
        "the ranges from right to left, in metres"
    )
    common.add_data(parser, "path", layout)
    parser.add_argument("--particles", type=int, default=2000, help="N")
    args = common.parse(parser)
    model, ranges, moves, poses = read_problem(args.path or downloads.fetch("intel"))

    pf = torchsr.ParticleFilter(model, args.particles)
    pf.compile()
    result = pf(ranges, moves)
    position = (result.mean["position"] - poses[:, :2]).square().sum(-1).mean().sqrt()
    turns = (result.mean["heading"] - poses[:, 2:] + math.pi) % math.tau - math.pi
    heading = turns.square().mean().sqrt()
    print(f"{len(ranges)} scans: position RMSE {position:.3f} m, heading RMSE {heading:.3f} rad")

    (ax,) = common.panels(1)
    ax.figure.set_size_inches(7, 6.5)
    walls = model.corner + CELL * ((model.field == model.field.max()).nonzero() + 0.5)
    ax.plot(*walls.numpy().T, ".", color="gray", markersize=1)
    torchsr.plot.track(result, {"position": poses[:, :2]}, ax=ax, label="filtered", color="C1")
    ax.set(title=f"Intel Research Lab: RMSE {position:.3f} m", xlabel="x (m)", ylabel="y (m)")
    common.finish(args)


if __name__ == "__main__":
    main()
