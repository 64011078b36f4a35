"""The optimiser SOAP, compared with torch's Adam where the two must agree."""

import numpy as np
import pytest
import torch

from ffmpcc_agents.training.soap import Soap

BETAS = (0.8, 0.97)


@pytest.mark.parametrize("period", [1, 10])
def test_soap_is_adam_on_the_singular_values_of_gradients_that_share_their_singular_vectors(period):
    torch.manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(size, 3))[0] for size in (3, 5))
    layer, values = torch.nn.Linear(4, 3), torch.zeros(3, requires_grad=True)
    soap, adam = Soap(layer, 0.1, BETAS, period), torch.optim.Adam([values], 0.1, BETAS)
    for step in range(30):
        before = torch.column_stack([layer.weight, layer.bias]).detach(), values.detach().clone()
        # The first gradient is small, because SOAP knows no eigenvectors yet when it comes.
        values.grad = (1 + torch.randn(3)) * torch.tensor([4.0, 1.0, 0.3]) * (1 if step else 0.01)
        gradient = left * values.grad @ right.T
        layer.weight.grad, layer.bias.grad = gradient[:, :-1].clone(), gradient[:, -1].clone()
        soap.step()
        adam.step()
    expected = left * (values.detach() - before[1]) @ right.T
    assert expected.abs().max() > 0.03
    np.testing.assert_allclose(torch.column_stack([layer.weight, layer.bias]).detach() - before[0], expected, atol=2e-3)


def test_a_parameter_outside_the_layers_follows_adam_and_a_layer_without_a_gradient_stays():
    torch.manual_seed(0)
    module, theirs = torch.nn.Linear(2, 2), torch.zeros(3, requires_grad=True)
    module.spread, before = torch.nn.Parameter(torch.zeros(3)), module.weight.detach().clone()
    soap, adam = Soap(module, 0.1, BETAS), torch.optim.Adam([theirs], 0.1, BETAS)
    for _ in range(10):
        module.spread.grad = theirs.grad = torch.randn(3)
        soap.step()
        adam.step()
    np.testing.assert_allclose(module.spread.detach(), theirs.detach(), atol=1e-5)
    assert torch.equal(module.weight, before)
