import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import percnn_jax as pj
from experiments.scoreboard.simulated import fit_runaway
from percnn_jax._tasks.stated import resources


def rms(array):
    return np.sqrt(np.mean(array**2))


def verdicts(result, rule):
    return [each["accepted"] for each in result.decisions if each["rule"] == rule]


@pytest.fixture(scope="module")
def data(line):
    return line.data(line.fisher(), stride=2)


@pytest.fixture(scope="module")
def result(data):
    return pj.fit(data, refine=2)


def test_predicts_finer_further_and_from_another_state(line, result):
    times, noise = np.linspace(0, 10, 11), 0.02 * line.fisher().std()
    assert rms(result.predict(times) - line.fisher(times=times)) < noise
    other = line.bump(20, 0.5) + line.bump(8, 0.3)
    assert rms(result.predict(times, initial={"u": other}) - line.fisher(other, times)) < noise
    assert result.warnings == ()
    assert result.metrics["validation_misfit"] == pytest.approx(0.02, rel=0.4)
    assert result.metrics["step_error"] < 1e-3


def test_printed_equation_runs_and_gives_the_prediction(result):
    rhs, start = pj.PDE(result.text(digits=None), result.grid), result.predict(0)[0]
    frames = pj.rollout(rhs, {}, start, dt=0.02, steps=300, save_every=300)
    np.testing.assert_allclose(frames[-1], result.predict(6)[0], atol=1e-3)


@pytest.mark.parametrize(("time", "length", "value"), [(1e6, 1e-6, 1e-6), (1e-6, 1e6, 1e6)])
def test_units_do_not_matter(data, result, time, length, value):
    scaled = pj.Data(
        data.values * value, t=data.t * time, x=data.coordinates[0] * length, boundary="periodic"
    )
    prediction = pj.fit(scaled, refine=2).predict([3 * time, 9 * time]) / value
    np.testing.assert_allclose(prediction, result.predict([3, 9]), atol=1e-3)


def test_gaps_uneven_times_and_two_trajectories(line):
    times = 5 + np.array([0, 0.3, 1, 1.2, 2.5, 3, 4.4, 4.6, 6])
    truth = np.stack([line.fisher(line.bump(*b), times) for b in ((12, 0.8), (20, 0.3))])
    frames = np.where(np.random.default_rng(1).random(truth.shape) < 0.3, np.nan, truth)
    frames[1, 0] = np.nan  # The second trajectory starts later.
    result = pj.fit(line.data(frames, times=times))
    for index in (0, 1):
        error = result.predict(times[1:], trajectory=index) - truth[index, 1:]
        assert rms(error) < 0.01 * truth.std()
    assert np.nanmax(np.abs(result.fitted() - frames)) < 0.03


def test_known_text_and_own_function_take_their_share(line, data, tmp_path):
    def growth(params, u, t):
        return u * (1 - u)

    result = pj.fit(data, refine=2, degree=1, known=["u_t = D*lap(u)", growth])
    assert result.coefficients["D"] == pytest.approx(0.5, rel=0.05)
    assert abs(result.terms["u"]["u"]) < 0.02
    result.save(tmp_path)
    with pytest.raises(pj.InputError, match="known=function"):
        pj.load(tmp_path)
    reloaded = pj.load(tmp_path, known=growth)
    np.testing.assert_allclose(reloaded.predict(2), result.predict(2), atol=1e-12)


def test_paper_recipe_trains_the_factored_block(line, tmp_path):
    frames = line.solve(lambda u, t: 0.5 * line.d(u, 2) - 0.3 * u, line.bump())
    block = pj.PiBlock(pj.Grid(8, 1.0, "periodic"), ["u"], layers=2, channels=2, rngs=nnx.Rngs(0))
    recipe = pj.PaperRecipe(iterations=(300, 300), learning_rate=0.02, pretraining=300)
    result = pj.fit(line.data(frames, stride=2), refine=2, block=block, recipe=recipe)
    assert result.history[0, 1] > 0.3
    assert result.metrics["misfit"] < 0.1
    assert result.settings["method"] == "euler"
    result.save(tmp_path)
    np.testing.assert_allclose(pj.load(tmp_path).predict(6), result.predict(6), atol=1e-12)


def test_an_interrupted_fit_resumes_to_the_same_result(data, result, tmp_path):
    def interrupt(progress):
        if progress.gradients > 0.7 * result.metrics["gradients"]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pj.fit(data, refine=2, checkpoint=tmp_path, progress=interrupt)
    steps = []
    resumed = pj.fit(data, refine=2, checkpoint=tmp_path, progress=steps.append)
    assert resumed.terms == result.terms
    assert 0 < len(steps) < len(result.history)
    with pytest.raises(pj.InputError, match="other data or settings"):
        pj.fit(data, refine=1, checkpoint=tmp_path)


def test_says_so_when_the_fit_is_poor(line):
    # No autonomous equation in one field can turn back on itself like this.
    frames = np.sin(2 * line.times)[:, None, None] * line.bump()
    result = pj.fit(line.data(frames, stride=2), refine=2, degree=1)
    assert any("pattern in the residuals" in warning for warning in result.warnings)


def test_a_drift_too_slow_for_regression_is_added_to_the_polynomial(line):
    def rates(u, t):
        return 0.5 * line.d(u, 2) - 0.15 * line.d(u, 1) + u - u**2

    result = pj.fit(line.data(line.solve(rates, 0.1 + line.bump()), seed=1))
    assert verdicts(result, "advection") == [True]
    terms = result.terms["u"]
    assert terms["u_x"] + 0.5 * terms["u*u_x"] == pytest.approx(-0.15, rel=0.3)
    assert result.warnings == ()


def accelerating(line, pairing):
    """Growth whose true equation blows up within three times the record."""
    start = 0.5 + np.sin(np.pi * line.x / 16) / 4 + line.bump()
    frames = line.solve(lambda u, t: 0.5 * line.d(u, 2) + 0.3 * u + pairing * u**2, start)
    return pj.fit(line.data(frames, seed=1))


def test_a_power_that_gains_little_is_dropped_if_it_blows_up(line):
    """It lowers the misfit by 5%, which is enough for Schwarz's criterion."""
    result = accelerating(line, 0.004)
    assert verdicts(result, "lower_degree") == [True]
    assert set(result.terms["u"]) == {"1", "u", "lap(u)"}
    assert not any("blows up" in warning for warning in result.warnings)


def test_a_power_that_the_data_need_stays_and_its_blow_up_is_foretold(line):
    result = accelerating(line, 0.03)
    assert result.terms["u"]["u**2"] == pytest.approx(0.03, rel=0.1)
    (warning,) = result.warnings
    assert warning.startswith("The model blows up before t = ")
    assert 7 < float(warning.split(" = ")[1].split(". ")[0]) < 11


def test_one_field_may_push_another(line):
    def rates(u, v, t):
        return [0.5 * line.d(u, 2) + 0.4 * line.d(v, 2), 0.1 * line.d(v, 2)]

    waves = 2 * np.pi * line.x / 32
    frames = line.solve(rates, [np.sin(2 * waves), np.cos(3 * waves) + np.sin(7 * waves)])
    result = pj.fit(line.data(frames), degree=1)
    assert result.terms["u"]["lap(v)"] == pytest.approx(0.4, rel=0.1)
    assert not result.warnings


def test_diffusion_may_differ_by_axis():
    t, x = np.linspace(0, 3, 10), np.arange(16.0)
    random, k = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(16)
    spectrum = np.fft.fft2(random.standard_normal((16, 16))) * np.exp(-3 * np.add.outer(k**2, k**2))
    decay = np.add.outer(1.0 * k**2, 0.2 * k**2)
    frames = np.fft.ifft2(spectrum * np.exp(-t[:, None, None] * decay)).real
    noisy = frames + 0.02 * frames.std() * random.standard_normal(frames.shape)
    result = pj.fit(pj.Data({"u": noisy}, t=t, x=x, y=x, boundary="periodic"), degree=1)
    assert [result.terms["u"][term] for term in ("u_xx", "u_yy")] == pytest.approx([1, 0.2], 0.1)
    assert not result.warnings


def test_save_and_load_keep_everything(result, tmp_path):
    result.save(tmp_path)
    loaded, summary = pj.load(tmp_path), json.loads((tmp_path / "result.json").read_text())
    assert (loaded.terms, loaded.metrics, loaded.grid) == (
        result.terms,
        result.metrics,
        result.grid,
    )
    assert set(summary["terms"]["u"]) == {"u", "u**2", "u**3", "lap(u)"}  # A front has no source.
    np.testing.assert_array_equal(loaded.predict([7, 1]), result.predict([1, 7])[::-1])
    with pytest.raises(pj.InputError, match="holds a run already"):
        result.save(tmp_path)
    next(tmp_path.glob("model-*.npz")).write_bytes(b"cut")
    with pytest.raises(pj.InputError, match="damaged"):
        pj.load(tmp_path)


def test_bad_predictions_name_their_cause(result):
    with pytest.raises(pj.InputError, match="before the start"):
        result.predict([-1.0])
    with pytest.raises(pj.InputError, match=r"shape \(1, 64\)"):
        result.predict([1.0], initial=jnp.ones((1, 10)))
    with pytest.raises(pj.FitError, match="diverges"):
        result.predict([1.0], initial=1e30 * np.where(np.arange(64) < 32, 1, -1)[None])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": 0}, "refine"),
        ({"refine": 10**9}, "GB of memory"),
        ({"degree": 40}, "degree"),
        ({"recipe": "fast"}, "recipe"),
        ({"known": "w_t = lap(w)"}, "no field 'w'"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.fit(data, **options)


def test_scratch_assay_is_as_good_as_least_squares(outside_data):
    path = outside_data / "scratch_assay" / "CellDensity_20.csv"
    data = pj.load_data(path, boundary="neumann", fields=["AvgDens"])
    assert rms(pj.fit(data).predict(data.t[1:]) - data.values[0, 1:]) < 1.05 * 1.278e-4


def test_another_solver_with_walls_and_unequal_sides():
    pde = pytest.importorskip("pde")
    grid = pde.CartesianGrid([(0, 12), (0, 8)], [24, 16])
    state = pde.ScalarField.from_expression(grid, "0.7 * exp(-((x - 2)**2 + (y - 1)**2) / 6)")
    times, frames = np.linspace(0, 8, 21), []
    for _ in times:
        frames.append(state.data.copy())
        for _ in range(80):
            state += 0.005 * (
                0.3 * state.laplace({"derivative": 0}, backend="scipy") + 0.6 * state * (1 - state)
            )
    truth = np.array(frames)[:, None]
    noise = 0.1 * truth[:11].std()
    values = truth[:11] + noise * np.random.default_rng(0).standard_normal(truth[:11].shape)
    x, y = grid.axes_coords
    result = pj.fit(pj.Data(values, t=times[:11], x=x, y=y, boundary="neumann"))
    assert rms(result.predict(times[-1]) - truth[-1]) < noise


@pytest.mark.parametrize("seed", [1, 2])
def test_growth_far_beyond_the_data_is_not_capped_by_powers_that_they_do_not_show(seed):
    trial = fit_runaway(seed)
    assert trial.score(trial.learn()).error < 0.05


def test_a_task_frees_old_programs_before_they_exhaust_the_memory_maps(monkeypatch):
    if not Path("/proc/self/maps").exists():
        pytest.skip("only Linux has this limit")
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(resources, "_MOST_MAPS", 10**9)
    fit_runaway(1).learn()
    assert not cleared
    monkeypatch.setattr(resources, "_MOST_MAPS", 10)
    fit_runaway(1).learn()
    assert cleared
