"""Arguments, shapes and users' own penalties."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchfb import prox


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.L1(-1), "lam must lie"),
        (lambda: prox.L1(math.nan), "lam must lie"),
        (lambda: prox.L1([1, -1]), "not be negative"),
        (lambda: prox.SortedL1([math.inf, 1]), "infinity"),
        (lambda: prox.L1([1, math.nan]), "NaN"),
        (lambda: prox.L1("big"), "numbers"),
        (lambda: prox.ElasticNet(1, -1), "l2 must lie"),
        (lambda: prox.GroupL2(1, dim=0.5), "whole number"),
        (lambda: prox.SortedL1([1, 2]), "not increase"),
        (lambda: prox.SortedL1(1), "vector"),
        (lambda: prox.TotalVariation(1, dims=3), "dims must"),
        (lambda: prox.Box(1, 0), "empty"),
        (lambda: prox.Box([0, math.nan], 1), "empty"),
        (lambda: prox.Box([0, 0], [1, 1, 1]), "broadcast"),
        (lambda: prox.Box(-2, -1) + prox.NonNegative(), "empty"),
        (lambda: prox.L1([1, 1]) + prox.L1([1, 1, 1]), "broadcast"),
        (lambda: prox.L1(1) + 1, "unsupported operand"),
        (lambda: prox.Simplex(0), "total must lie"),
        (lambda: prox.L2Ball(-1), "radius must lie"),
        (lambda: prox.Affine([[1, 1], [2, 2]], [1, 3]), "no solution"),
        (lambda: prox.Affine([[1, 1]], [1, 3]), "must have shape"),
        (lambda: prox.Orthogonal(prox.L1(1), torch.eye(2), torch.eye(2)), "functions"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    "g",
    [
        prox.L1(torch.ones(2, 3)),
        prox.Box(torch.zeros(2), 1),
        prox.GroupL2(1, dim=1),
        prox.Simplex(dim=1),
        prox.SortedL1([2, 1]),
        prox.Nuclear(1),
        prox.PositiveSemidefinite(),
        prox.TotalVariation(1, dims=2),
        prox.Affine([[1, 1]], [1]),
    ],
    ids=repr,
)
def test_unsuitable_shapes_are_refused(g):
    for call in (g.value, lambda x: g.prox(x, 1.0)):
        with pytest.raises(ValueError, match=r"\(3,\)|3 elements"):
            call(torch.ones(3))


def test_joint_groups_need_equal_sizes():
    with pytest.raises(ValueError, match=r"\[3, 4\]"):
        prox.GroupL2(1, joint=True).group_prox([torch.ones(3, 2), torch.ones(4)], 1.0)


def test_repr():
    assert repr(prox.GroupL2(2) + prox.L1(1)) == "L1(lam=1.0) + GroupL2(lam=2.0, dim=0, joint=False)"
    assert repr(prox.L1(torch.ones(3))) == "L1(lam=<tensor of shape (3,)>)"


def test_parameters_are_copied_and_sums_leave_their_terms_alone():
    weights = torch.ones(2)
    g = prox.L1(weights)
    weights.zero_()
    assert (g + g)(torch.ones(2)) == 4
    assert g(torch.ones(2)) == 2


def test_l1_shrinks_the_modulus_of_complex_numbers():
    assert_close(prox.L1(2.5).prox(torch.tensor([3 + 4j, 1j]), 1.0), torch.tensor([1.5 + 2j, 0]))


def test_affine_takes_dependent_rows_unequal_scales_and_several_columns():
    g = prox.Affine(
        [[1e9, 1e9, 0], [1, 1, 0], [0, 0, 1e-9], [0, 0, 0]], [[2e9, 0], [2, 0], [0, 3e-9], [0, 0]]
    )
    assert_close(g.project(torch.zeros(3, 2)), torch.tensor([[1.0, 0], [1, 0], [0, 3]]))


def test_affine_projection_onto_the_origin_is_feasible():
    g = prox.Affine(torch.randn(3, 3), torch.zeros(3))
    assert g(g.project(torch.randn(3))) == 0


def test_a_users_constraint_needs_only_a_projection():
    class Centred(prox.Constraint):
        def project(self, x):
            return x - x.mean()

    x = torch.tensor([1.0, 2.0, 6.0])
    assert Centred()(x) == math.inf
    assert Centred()(Centred().prox(x / 7, 1.0)) == 0
    assert_close((Centred() + prox.SquaredL2(0.5)).prox(x, 1.0), torch.tensor([-1, -0.5, 1.5]))


def test_the_rules_for_sums_do_not_pass_to_subclasses():
    class Shifted(prox.L1):
        def prox(self, x, step):
            return super().prox(x - 1, step) + 1

    with pytest.raises(ValueError, match="No exact prox"):
        (Shifted(1) + prox.L2Norm(1)).prox(torch.ones(2), 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.GroupL2([1, 2, 3], groups=list("aab")), "one for each of 2 groups"),
        (lambda: prox.GroupL2(1, groups=[0, None]), "none missing"),
        (lambda: prox.GroupL2([[1.0]]), "one for each group"),
        (lambda: prox.GroupL2(1, groups=[0, 1])(torch.ones(3)), "2 labels, but x has 3 slices"),
    ],
)
def test_groups_that_do_not_fit_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_labelled_groups_reach_the_optimizer_and_a_model_file(tmp_path):
    import torchfb

    penalty, x = prox.GroupL2([3.0, 0.1], groups=["a", "b", "a", "b"]), torch.ones(4, requires_grad=True)
    optimizer, bends = torchfb.Proximal(torch.optim.Adam([x], lr=0.02), penalty), torch.tensor([1, 1, 0.1, 9])
    for _ in range(600):
        optimizer.zero_grad()
        (bends * (x - 1).square()).sum().backward()
        optimizer.step()
    wanted = torchfb.minimize(lambda x: (bends * (x - 1).square()).sum(), torch.ones(4), penalty).x
    torch.testing.assert_close(x.detach(), wanted, atol=0.01, rtol=0)
    assert not x[::2].any()

    head = torchfb.LinearHead(4, 1, penalty=penalty, lam=1.0)
    head.fit(torch.randn(20, 4), torch.randn(20))
    torchfb.save(head, tmp_path / "head.safetensors")
    assert torchfb.load(tmp_path / "head.safetensors").penalty(wanted + 1) == penalty(wanted + 1)


@pytest.mark.parametrize(
    ("forward", "inverse"),
    [
        (lambda x: 2 * x, lambda z: z / 2),
        (lambda x: x.roll(1), lambda z: z.roll(1)),
        (lambda x: x.repeat(2) / 2**0.5, lambda z: z.view(2, -1).sum(0) / 2**0.5),
    ],
    ids=["scaled", "wrong inverse", "redundant"],
)
def test_a_transform_that_is_not_orthogonal_is_refused(forward, inverse):
    with pytest.raises(ValueError, match="must preserve lengths"):
        prox.Orthogonal(prox.L1(1.0), forward, inverse).prox(torch.ones(5), 1.0)
