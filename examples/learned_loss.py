"""Train a similarity measure that ignores scatter and wires, and register with it."""

import argparse
from pathlib import Path

import torch

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="run a quick, rough version")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figure")
args = parser.parse_args()
training_steps, fitting_steps = (5, 5) if args.small else (300, 150)
torch.manual_seed(0)

size, views = 48, 8
x = tm.phantom.head(size)
vg = tm.Volume(size, center=(0, 0, 0), basis=256 / size * torch.eye(3))
angles = torch.arange(views) * 2 * torch.pi / views
orbit = tm.Pose(rotation=angles[:, None] * torch.tensor([1.0, 0, 0]))
pg = orbit * tm.cone_vec(
    shape=size, src_pos=(0, -800, 0), det_pos=(0, 400, 0), det_v=(9, 0, 0), det_u=(0, 0, 9)
)
A = tm.operator(vg, pg)
scanner, truth = tm.operator(vg.resampled(2 * size), pg), tm.phantom.head(2 * size)


def measure(pose):
    """Projections as a poor detector shows them: with scatter, a thick wire and noise."""
    row, column = torch.linspace(-1, 1, size)[:, None, None], torch.linspace(-1, 1, size)
    a, b, c, d = torch.randn(4, views, 1)
    wire = 3 * torch.exp(-(((row * a.cos() + column * a.sin() + 0.3 * b) / 0.05) ** 2))
    scatter = 0.08 * torch.exp(0.7 * (c * row + d * column))
    counts = 1e4 * (torch.exp(-scanner(truth, pose=pose) - wire) + scatter)
    return -torch.log(torch.poisson(counts) / 1e4)


def random_pose(*shape):
    return tm.Pose(6 * torch.randn(*shape, 3), 0.07 * torch.randn(*shape, 3))


# --8<-- [start:loss]
class LearnedLoss(torch.nn.Module):
    """The distance between a simulated view and what a network makes of the measured one."""

    def __init__(self):
        super().__init__()
        layers = [torch.nn.Conv2d(1, 12, 3, padding=1)]
        for reach in (2, 4, 8, 1):
            layers += [torch.nn.SiLU(), torch.nn.Conv2d(12, 12, 3, padding=reach, dilation=reach)]
        self.network = torch.nn.Sequential(*layers, torch.nn.SiLU(), torch.nn.Conv2d(12, 2, 1))

    def forward(self, simulated, measured):
        """The negative log-likelihood, with a mean and a spread predicted for each pixel."""
        offset, log_spread = self.network(measured.movedim(1, 0)[:, None] - 2).permute(1, 2, 0, 3)
        misfit = (simulated - measured - offset) / log_spread.exp()
        return (misfit.square().log1p() + log_spread).mean()


loss = LearnedLoss()
optimiser = torch.optim.Adam(loss.parameters(), lr=0.01)
for _ in range(training_steps):
    pose = random_pose(views)
    optimiser.zero_grad()
    loss(A(x, pose=pose), measure(pose)).backward()
    optimiser.step()
loss.requires_grad_(False)
# --8<-- [end:loss]


# --8<-- [start:fit]
def fit(loss, y):
    motion = tm.nn.Motion(A)
    optimiser = torch.optim.Adam(
        [{"params": motion.translation, "lr": 1.0}, {"params": motion.rotation, "lr": 0.01}]
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, fitting_steps)
    for _ in range(fitting_steps):
        optimiser.zero_grad()
        loss(motion(x), y).backward()
        optimiser.step()
        schedule.step()
    return motion.pose.detach()


# --8<-- [end:fit]

true_pose = random_pose(views)
y = measure(true_pose)
poses = {
    "start": tm.Pose(),
    "NCC": fit(lambda a, b: 1 - tm.losses.ncc(a, b, per_view=True).mean(), y),
    "gradient NCC": fit(lambda a, b: 1 - tm.losses.gradient_ncc(a, b, per_view=True).mean(), y),
    "learned": fit(loss, y),
}
for name, pose in poses.items():
    error = (true_pose.inv * pose).rotation.norm(dim=1).rad2deg()
    print(f"{name:>12}: median rotation error {error.median():.2f} degrees")

args.output.mkdir(parents=True, exist_ok=True)
figure = tm.plot.overlay(y, {name: A(x, pose=pose) for name, pose in poses.items()})
figure.savefig(args.output / "learned_loss.png")
