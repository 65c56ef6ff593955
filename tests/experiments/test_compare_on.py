"""Methods compared on any problem, and the deblurring problem."""

import numpy as np
import pytest
import torch
from matplotlib.image import imsave
from scipy import ndimage
from sklearn.linear_model import Lasso
from torch.testing import assert_close

from tests.experiments import reference
from torchfb import methods, prox
from torchfb.experiments import Deblurring, compare_on

_random = np.random.default_rng(0)
H, T = _random.normal(size=(30, 6)) + 0.5, _random.normal(size=(30, 1))
X0 = torch.zeros(6, 1, dtype=torch.float64)


def squares(x):
    return (torch.from_numpy(H).to(x) @ x - torch.from_numpy(T).to(x)).square().sum()


def test_scores_and_curves_match_numpy():
    metrics = {"first entry": lambda x: x[0]}
    report = compare_on(squares, X0, prox.L1(2), ["fista", "cruz_nghia"], iterations=12, metrics=metrics)
    table = report.table.set_index("method")
    optimum = Lasso(2 / 2 / 30, fit_intercept=False, tol=1e-14).fit(H, T).coef_[:, None]
    searched, calls = reference.cruz_nghia(H, T, 2, 12)
    for label, xs in (("fista", reference.fista(H, T, 2, 12)), ("cruz_nghia", searched)):
        first, last, least = (reference.objective(H, T, 2, x) for x in (xs[0], xs[-1], optimum))
        assert table.objective_error[label] == pytest.approx((last - least) / (first - least), rel=1e-4)
        assert table["first entry"][label] == pytest.approx(xs[-1][0, 0])
    assert table.calls["cruz_nghia"] == calls[-1]
    assert list(table.index) == ["fista", "cruz_nghia", "auto"]
    drawn = report.figures()["first entry"].axes[0].lines[1].get_ydata()
    assert drawn == pytest.approx([x[0, 0] for x in searched])
    assert "first entry" in report.to_markdown()


def test_a_method_is_charged_only_for_its_own_work():
    report = compare_on(squares, X0, prox.L1(2), ["fixed_step", "fista", "adapgm"], iterations=12, auto=False)
    assert report.table[["method", "calls", "proxes"]].to_numpy().tolist() == [
        ["fixed_step", 12, 12],
        ["fista", 12, 12],
        ["adapgm", 13, 13],  # one more finds its first step
    ]
    (axes,) = report.figures()["seconds"].axes
    assert axes.get_xlabel() == "seconds"
    assert axes.lines[1].get_xdata()[-1] == report.table.seconds[1] > 0


def test_runs_stop_at_the_tolerance_or_miss_it():
    optimum = Lasso(2 / 2 / 30, fit_intercept=False, tol=1e-14).fit(H, T).coef_[:, None]
    values = np.array([reference.objective(H, T, 2, x) for x in [*reference.fista(H, T, 2, 40), optimum]])
    needed = np.argmax(values - values[-1] <= 1e-4 * (values[0] - values[-1]))
    rivals = {"fista": "fista", "slow": methods.FixedStep(1e-5)}
    table = compare_on(squares, X0, prox.L1(2), rivals, iterations=40, tol=1e-4).table
    assert table.iterations.tolist()[:2] == [needed, 40]
    assert table.missed.tolist() == [0, 1, 0]


def test_tseng_solves_a_game_in_which_gradient_steps_circle():
    payoff = torch.tensor([[0.0, -1, 2], [1, 0, -1], [-2, 1, 0]], dtype=torch.float64)

    def operator(x):
        return {"column": -payoff.T @ x["row"], "row": payoff @ x["column"]}

    x0 = dict(zip(["row", "column"], torch.eye(3, dtype=torch.float64), strict=False))
    metrics = {"residual": lambda x: x["row"].dist(payoff.new_tensor([0.25, 0.5, 0.25]))}
    rivals = ["tseng", methods.FixedStep(0.3)]
    report = compare_on(operator, x0, prox.Simplex(), rivals, operator=True, tol=1e-6, metrics=metrics)
    assert report.table.missed.tolist() == [0, 1]
    assert report.table.relative_residual[0] <= 1e-6 < 0.1 < report.table.relative_residual[1]
    assert report.table.residual[0] < 1e-5
    assert compare_on(operator, x0, iterations=2, operator=True).table.method.tolist() == ["tseng"]


def test_nine_methods_have_nine_colours():
    report = compare_on(squares, X0, None, methods.NAMES[4:13], iterations=2, auto=False)
    assert len({line.get_color() for line in report.figures()["objective"].axes[0].lines}) == 9


def test_structured_starts_by_seed_on_the_device(device):
    def start(seed):
        return {"a": torch.full((2,), 1.0 + seed, device=device), "b": torch.zeros((), device=device)}

    def f(x):
        return x["a"].square().sum() + (x["b"] - 1) ** 2

    metrics = {"a": lambda x: x["a"][0], "b": lambda x: x["b"]}
    penalty = {"b": prox.Box(0, 0.3)}
    report = compare_on(f, start, penalty, "fixed_step", iterations=2, metrics=metrics, lipschitz=4, seeds=2)
    assert report.by_seed[["a", "b"]][:2].to_numpy() == pytest.approx(np.array([[0.25, 0.3], [0.5, 0.3]]))
    assert not report.table.blow_ups.any()


def test_a_blow_up_is_counted_and_drawn_and_labels_stay_text(tmp_path):
    wild = {
        r"$\wild$": methods.FixedStep(1e60),
        "slow": methods.FixedStep(2.1 / (2 * np.linalg.norm(H, 2) ** 2)),
    }
    report = compare_on(squares, X0, None, wild, iterations=150, metrics={"size": torch.norm})
    assert report.table.blow_ups.tolist() == [1, 1, 0]
    assert report.table.iterations[0] < 5
    ends = [marks.get_offsets()[0, 1] for marks in report.figures()["objective"].axes[0].collections[1::2]]
    assert ends == pytest.approx(report.table.objective_error[:2].tolist())
    assert (report.save(tmp_path) / "size.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metrics": [torch.norm]}, "a dict of functions"),
        ({"metrics": {"calls": torch.norm}}, "cannot be called 'calls'"),
        ({"metrics": {"../size": torch.norm}}, "cannot be called"),
        ({"metrics": {"size": torch.abs}}, "'size' must return one number"),
        ({"lipschitz": 0}, "lipschitz"),
        ({"tol": 1}, "tol"),
        ({"penalty": prox.L1(1).of(torch.diff)}, "No exact prox"),
        ({"operator": True}, "must return tensors with the shapes"),
        ({"f": torch.neg, "operator": True, "methods": "accelerated"}, "needs the values of f"),
        ({"methods": ["mescom"]}, "not a method's name"),
        ({"f": torch.sum, "methods": "fista"}, "needs a step"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare_on(**{"f": squares, "x0": X0, "iterations": 2, **arguments})


@pytest.mark.parametrize(
    ("options", "response"),
    [
        ({"blur": "gaussian"}, lambda spectrum: ndimage.fourier_gaussian(spectrum, 2.5)),
        ({"blur": "motion", "angle": 0}, lambda spectrum: ndimage.fourier_uniform(spectrum, (1e-9, 2.5))),
        ({"blur": "motion", "angle": 90}, lambda spectrum: ndimage.fourier_uniform(spectrum, (2.5, 1e-9))),
    ],
)
def test_the_deblurring_problem_matches_scipy(options, response):
    image = torch.rand(24, 15, dtype=torch.float64) / 2 + 0.25
    problem = Deblurring(image, width=2.5, noise=0, **options)
    blurred = np.fft.ifft2(response(np.fft.fft2(image.numpy()))).real
    np.testing.assert_allclose(problem.observed, blurred, atol=1e-12)
    assert_close(problem.image(problem.x0), problem.observed)
    assert_close(problem.x0.norm(), problem.observed.norm())
    twice = np.fft.ifft2(response(np.fft.fft2(blurred))).real
    assert float(problem.loss(problem.x0)) == pytest.approx(np.square(twice - blurred).sum())
    assert problem.psnr(problem.x0) == pytest.approx(
        -10 * np.log10(np.square(blurred - image.numpy()).mean())
    )
    assert 0 < problem.ssim(problem.x0) < 0.9


def test_motion_runs_anticlockwise_from_the_horizontal():
    dot = torch.zeros(21, 21)
    dot[10, 10] = 1
    streak = Deblurring(dot, "motion", angle=45, noise=0).observed
    assert streak[8, 12] > 0.05 > 5 * streak[12, 12].abs()


def test_a_colour_picture_is_restored_channel_by_channel(tmp_path):
    pixels = _random.integers(256, size=(12, 16, 3), dtype=np.uint8)
    imsave(tmp_path / "colour.png", pixels)
    problem = Deblurring(tmp_path / "colour.png", noise=0)
    channels = [Deblurring(pixels[..., colour] / 255, noise=0) for colour in range(3)]
    assert_close(problem.x0, torch.stack([channel.x0 for channel in channels]))
    assert_close(problem.loss(problem.x0), sum(channel.loss(channel.x0) for channel in channels))
    assert problem.ssim(problem.x0) == pytest.approx(np.mean([it.ssim(it.x0) for it in channels]), abs=1e-4)


def test_a_grey_picture_file_has_one_channel(tmp_path):
    imsave(tmp_path / "ramp.png", np.tile(np.linspace(0, 1, 16), (12, 1)), cmap="gray")
    truth = Deblurring(tmp_path / "ramp.png").truth
    assert_close(truth, torch.linspace(0, 1, 16).double().expand(12, 16), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": 255 * torch.ones(16, 16)}, r"values in \[0, 1\]"),
        ({"image": torch.ones(16, 16, 3)}, "height, width"),
        ({"image": 4}, "at least 11"),
        ({"image": "absent.png"}, "no file absent.png"),
        ({"blur": "gauss"}, "Did you mean 'gaussian'"),
        ({"noise": -1}, "noise"),
    ],
)
def test_bad_deblurring_problems_are_refused(arguments, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        Deblurring(**arguments)
