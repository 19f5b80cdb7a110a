import pytest
import torch

from tomomotion.estimate.adam import AdamSettings, adam


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_adam_finds_the_minimum_in_any_unit_of_the_loss(unit):
    target, start = torch.tensor([3.0, -2.0]).double(), torch.zeros(2).double()

    def objective(position):
        loss = unit * (position - target).square().sum()
        loss.backward()
        return loss

    with torch.no_grad():
        steps = list(adam(objective, start, 120, AdamSettings(betas=(0.8, 0.95))))
    loss, before, after = steps[0]
    assert float(loss) == pytest.approx(13 * unit)
    assert before.tolist() == start.tolist() == [0, 0]
    assert after.tolist() == pytest.approx([1, -1])
    torch.testing.assert_close(steps[-1][2], target, atol=1e-3, rtol=0)
