import base64
import csv
import io
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import percnn_jax as pj
from percnn_jax._numerics.scheme import Scheme
from percnn_jax._posterior.domain import model_grid
from percnn_jax._report.charts import Series, chart
from percnn_jax._report.comparison import compare
from percnn_jax._report.files import write_report
from percnn_jax._report.findings import tables
from percnn_jax._report.images import Scale
from percnn_jax._report.mathml import typeset
from percnn_jax._report.methods import paragraph
from percnn_jax._report.uncertainty import profile_figures
from percnn_jax._report.verdict import verdict
from percnn_jax._report.views import as_cells, in_plane, planes
from percnn_jax._results.functions import Function
from percnn_jax._results.model import Model
from percnn_jax._symbolic.parse import parse
from percnn_jax._symbolic.printing import to_text

NAME = '<script>"$x^$ & \x1b'


class Page(HTMLParser):
    def __init__(self, result, folder):
        super().__init__()
        self.tags, self.images, self.text = set(), [], ""
        write_report(result, folder / "report.html")
        self.source = (folder / "report.html").read_text("utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if source := dict(attributes).get("xlink:href"):
            self.images.append(Image.open(io.BytesIO(base64.b64decode(source.split(",")[1]))))

    def handle_data(self, data):
        self.text += data


def decay(ndim):
    """A field that decays at a rate that varies in space, and one that is never measured."""
    t, x = np.array([0, 0.3, 1]), np.arange(4.0)
    values = np.exp(-np.multiply.outer(t, np.broadcast_to(1 + x, (4,) * ndim).T))
    values[(1,) * values.ndim] = np.nan
    data = pj.Data({NAME: values}, t=t, **dict.fromkeys("xyz"[:ndim], x), boundary="periodic")
    grid = model_grid(data, refine=2)
    pde, states = pj.PDE("u_t = -k*u; v_t = u", grid), np.ones((1, 2, *grid.shape))
    rate = {"k": 1 + grid.meshgrid()[0]}
    model = Model(pde, rate, Scheme("rkc", 0.002, 0.0), True, states, t[:1], np.zeros(1, int))
    return pj.Result(
        task="identify",
        fields=(NAME, "v"),
        data=data,
        metrics={"rmse": {NAME: 0.0}},
        settings={"known": NAME},
        warnings=(f"Doubt {NAME}",),
        history=np.zeros((0, 3)),
        coefficients={"k": 2.75},
        _model=model,
    )


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_report_stands_alone_and_keeps_names_as_text(ndim, tmp_path):
    result = decay(ndim)
    page = Page(result, tmp_path)
    assert {"math", "svg", "image"} <= page.tags and not page.tags & {"script", "link", "a"}
    assert not re.search(r"https?:|url\(|\bnan\b|\x1b", re.sub('base64,[^"]*', "", page.source))
    for words in (r'Doubt <script>"$x^$ & \x1b', "v (never measured)", "k(x", "k (mean)"):
        assert words in page.text
    assert sum(image.n_frames > 1 for image in page.images) == (0 if ndim == 1 else 2)
    assert ("The slice at y = 2" in page.text) == (ndim == 3)

    residual = compare(result, result.data)[0].residual
    assert np.isnan(residual).sum() == 1 and np.nanmax(np.abs(residual)) < 1e-4


def sensed(points, *, moving=False, equation="u_t = -u", **options):
    """A ramp along x that decays, measured at these points: all at once, or each in its turn."""
    t, ndim = np.linspace(0, 1, len(points) if moving else 6), len(points[0])
    axes, index = zip(*(np.unique(x, return_inverse=True) for x in np.transpose(points)))
    values = np.full((len(t), *map(len, axes)), np.nan)
    when = np.arange(len(t)) if moving else np.arange(len(t))[:, None]
    values[when, *index] = np.exp(-t[when]) * np.array(points)[:, 0]
    options |= dict(zip("xyz", axes), extent=[(0, 4)] * ndim)
    data = pj.Data({"u": values}, t=t, boundary="neumann", **options)
    grid = model_grid(data, refine=1, points=None if data.fills_domain else [9] * ndim)
    pde = pj.PDE(equation, grid)
    states = np.stack([grid.meshgrid()[0]] * len(pde.fields))[None]
    model = Model(pde, {}, Scheme("rk4", 0.05, 0.0), True, states, t[:1], np.zeros(1, int))
    return replace(decay(1), fields=("u",), data=data, coefficients={}, _model=model)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_each_probe_gets_a_time_series(ndim, tmp_path):
    result = sensed([(0.3, 1, 2)[:ndim], (3.1, 2.5, 1)[:ndim]])
    text = Page(result, tmp_path).text
    assert text.count("The probe at") == 2
    assert f"The probe at {', '.join(['x = 3.1', 'y = 2.5', 'z = 1'][:ndim])}" in text
    assert np.nanmax(np.abs(compare(result, result.data)[0].residual)) < 1e-5


def test_scattered_sensors_are_points_in_their_places(tmp_path):
    result = sensed([(1, 3), (3, 1), (2.2, 0.5), (0.4, 0.4)], moving=True)
    text = Page(result, tmp_path).text
    assert "path of the sensor" in text and "probe" not in text
    (plane,) = planes(result.data, result.grid)
    first = in_plane(result.data.values[0, :1, 0], result.data, plane, dense=False)[0]
    dot = np.argwhere(np.isfinite(first))
    np.testing.assert_allclose(4 * dot.mean(axis=0) / (len(first) - 1), (1, 3), atol=0.02)
    assert np.nanmax(first) == 1 and len(dot) < 100


def test_a_few_even_probes_line_up_with_the_prediction():
    data = sensed([(1,), (2,), (3,), (4,)]).data
    row = as_cells(data.values[0, 0, 0], 0, data, 0)
    np.testing.assert_array_equal(row[len(row) // 16 :: len(row) // 4], [np.nan, 1, 2, 3])


def test_a_mask_is_outlined(tmp_path):
    x = (np.arange(8) + 0.5) / 2
    result = sensed([(a, b) for a in x for b in x], mask=np.add.outer(x, 0 * x) < 3)
    picture = np.array(Page(result, tmp_path).images[0].convert("L"))
    rim = 3 * picture.shape[1] // 4
    assert (picture[:, rim] == 0).all() and (picture[:, rim + 1 :] == 255).all()
    assert picture[:, :rim].min() > 0


def test_a_wave_is_typeset_as_one(tmp_path):
    assert "utt=−u" in Page(sensed([(1,), (2.5,)], equation="u_tt = -u"), tmp_path).text.replace(
        " ", ""
    )


def test_functions_are_listed_and_drawn_with_their_bands_and_reach(tmp_path):
    u, t, runs = np.linspace(-1, 2, 31), np.linspace(0, 1, 5), np.arange(2.0)
    edge = np.add.outer(runs, t)
    functions = {
        "D": Function(("u",), (u,), u**2, u**2 - 0.1, u**2 + 0.2, ((0, 1),)),
        "r": Function(("trajectory",), (runs,), runs + 3, runs + 2, runs + 4, ((0, 1),)),
        "edge_v_xhigh": Function(("trajectory", "t"), (runs, t), edge, None, None, ((0, 1),) * 2),
    }
    result = replace(decay(1), functions=functions)
    rows = next(table.rows for table in tables(result) if table.title == "Functions")
    assert rows[2] == ("", "u = 0.5", "0.25", "0.15 to 0.45")
    assert rows[6:] == [("", "trajectory = 1", "4", "3 to 5")]  # An open edge is only drawn.
    page = Page(result, tmp_path)
    assert "v at the open edge x+" in page.text
    assert [page.source.count(f'class="{mark}"') for mark in ("band", "bars", "beyond")] == [
        1,
        1,
        2,
    ]


def test_the_report_shows_the_evidence_of_discovery(tmp_path):
    result = replace(
        decay(1),
        task="discover",
        term_intervals={"v": {"u": (0.99999, 1.00001)}},
        alternatives=[{"equations": {NAME: "-2*u", "v": "u**2"}, "penalty": 1.5, "test": "longer"}],
        probabilities={"v": {"u": 0.68}},
        front={NAME: [(0, 1.0), (1, 0.01), (2, 0.0)], "v": []},
    )
    text = Page(result, tmp_path).text
    for words in (
        "0.99999 to 1",
        "1.5 (a tie)",
        "u_t = -2*u",
        "chosen: 1",
        "68%",
        "measure longer",
    ):
        assert words in text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2e-5*lap(u) - u**2", "−u2+2×10−5∇2u"),
        ("-beta*(1 - u)*u_x", "−βux(1−u)"),
        ("-sin(lambda*u)/(1 + u)**2", "−sin(λu)(u+1)2"),
        ("lap(u**2)", "∇2(u2)"),
        ("-1", "−1"),
        ("0", "0"),
    ],
)
def test_typesetting(text, expected):
    element = ElementTree.fromstring(typeset(f"u_t = {to_text(parse(text, ['u']))}", ["u"]))
    assert "".join(element.itertext()).replace(" ", "") == f"ut={expected}"
    assert all(len(e) == 2 for e in element.iter() if e.tag in ("msub", "msup", "mfrac"))


def test_a_term_too_long_for_a_line_stays_text():
    product = "*".join(f"(u + {k}.123)" for k in range(20))
    markup = typeset(f"u_t = lap(u) + {product}", ["u"])
    assert markup.count("<code>") == 1 and markup.count("<math") == 2


def test_pictures_have_x_across_and_y_upwards():
    shades = Scale(0, 1, ()).shades(np.array([[0, 0, np.nan], [1, 0, 0]]))
    assert shades.tolist() == [[254, 0], [0, 0], [0, 252]]


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("y", [[1, 1], [1e-30, 1e30], [2, np.nan], [1e9, 1e9 + 1e-6], [0, 3e-7]])
def test_charts_cope_with_any_range(y, log):
    markup = chart([Series([0, 1], y)], name="", x="", y="", log=log).marks
    assert "nan" not in markup and 1 <= markup.count('anchor="end"') <= 12


SVG = "{http://www.w3.org/2000/svg}"


def words_in(path):
    return [element.text for element in ElementTree.parse(path).iter(f"{SVG}text")]


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_each_figure_is_a_file_that_stands_alone(ndim, tmp_path):
    page = Page(decay(ndim), tmp_path)
    files = sorted((tmp_path / "figures").iterdir())
    still = page.source.count("<figure") - sum(image.n_frames > 1 for image in page.images)
    assert len(files) == still > 3
    for file in files:
        root = ElementTree.parse(file).getroot()
        assert f"figures/{file.name}" in page.text and root.get("width").endswith("mm")
        assert {e.tag for e in root.iter()} <= {
            SVG + tag for tag in ("svg", "title", "path", "text", "image")
        }
        assert all(path.get("fill") or path.get("stroke") for path in root.iter(f"{SVG}path"))


def test_a_map_has_axes_with_units_on_which_its_values_lie(tmp_path):
    x = (np.arange(8) + 0.5) / 2
    result = sensed([(a, b) for a in x for b in x], units={"x": "mm", "y": "cm", "u": "K"})
    Page(result, tmp_path)
    words = words_in(tmp_path / "figures/u-snapshots.svg")
    assert {"x (mm)", "y (cm)", "measured", "u (K)", "0", "2", "4"} <= set(words)
    # Points on the walls have half a cell each.
    data = sensed([(a,) for a in np.linspace(0, 4, 17)]).data
    row = as_cells(data.values[0, 0, 0], 0, data, 0)
    assert np.abs(row - 4 * (np.arange(len(row)) + 0.5) / len(row)).max() <= 0.125


@pytest.mark.parametrize("layout", ["line", "lattice", "list"])
def test_probes_on_clocks_of_their_own_are_probes(layout, tmp_path):
    places = [(1, 3), (2, 1), (3, 2)]
    result = sensed([own[: 1 + (layout != "line")] for own in places * 5], moving=True)
    if layout == "list":
        t, positions = result.data.t, np.reshape(places * 5, (-1, 1, 2))
        values = {"u": np.exp(-t[:, None]) * positions[..., 0]}
        data = pj.Data(values, t=t, positions=positions, boundary="neumann", extent=[(0, 4)] * 2)
        result = replace(result, data=data)
    text = Page(result, tmp_path).text
    assert text.count("The probe at") == 3 and "path of the sensor" not in text
    (field,) = compare(result, result.data)
    first = field.near(field.measured, np.array([0]))
    assert np.sort(first[np.isfinite(first)]) == pytest.approx([1, 2, 3] * np.exp(-field.t[:3]))


def test_every_replicate_is_drawn_against_its_own_prediction(tmp_path):
    one = sensed([(a,) for a in (np.arange(16) + 0.5) / 4])
    sizes, old = np.arange(1.0, 31), one.data
    labels = {"dish": [f"={size:g}" for size in sizes]}
    values = np.multiply.outer(sizes, old.values[0])
    data = pj.Data(values, t=old.t, x=old.coordinates[0], boundary="neumann", conditions=labels)
    states = np.multiply.outer(sizes, one._model.states[0])
    model = replace(one._model, states=states, times=0 * sizes, trajectories=np.arange(30))
    result = replace(one, data=data, _model=model)
    text = Page(result, tmp_path).text
    assert all(f"Trajectory {index} (={index + 1})" in text for index in range(30))
    assert "100" in words_in(tmp_path / "figures/u-trajectory-29.svg")
    assert np.abs(compare(result, data, 29)[0].residual).max() < 1e-4


@pytest.fixture
def logistic():
    return replace(
        sensed([(1,), (2.5,)]),
        coefficients={"r": 0.5, "K": 1700.0, "D": 0.1},
        intervals={"r": (0.4, 0.9), "K": (1600.0, 1800.0)},
        plain={"r": 0.31, "K": 1750.0},
        correlations={"r": {"r": 1.0, "K": -0.88}, "K": {"r": -0.88, "K": 1.0}},
        checks={name: {"figure": 0.0, "verdict": "passed"} for name in ("agreement", "a", "b")},
        settings={"fixed": {"D": 0.1}, "likelihood": "filter"},
        warnings=(),
        _written=("u_t = r*u*(1 - u/K) + D*lap(u)",),
        _profiled=("r",),
    )


def test_the_answer_leads_as_it_was_written(logistic, tmp_path):
    text = Page(logistic, tmp_path).text
    order = ["ut=ru(1−uK)+D∇2u", "passes all 3 checks", "1600 to 1800", "Measured against"]
    assert sorted(order, key=text.index) == order
    assert "u_t = 0.5*u*(1 - u/1700) + 0.1*lap(u)" in text
    assert "r0.50.4 to 0.90.31no" in text and "K17001600 to 18001750yes" in text
    assert words_in(tmp_path / "figures/correlations.svg").count("−0.88") == 2


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("rho*c*u_t + h*u = k*lap(u)", "ρcut+hu=k∇2u"),
        ("0 = a/b*u/(1 + u)^-2 - -u*2", "0=abu(1+u)−2−−u×2"),
        ("u_tt = div(D*grad(u))*-1e3**2", "utt=∇⋅(D∇u)(−(1×103)2)"),
        ("u_t = max(u - 1, 0)  # + Net(u)", "ut=max(u−1,0)"),
    ],
)
def test_typesetting_keeps_the_order_of_the_text(line, expected):
    element = ElementTree.fromstring(typeset(line, ["u"]))
    assert "".join(element.itertext()) == expected
    assert all(len(e) == 2 for e in element.iter() if e.tag in ("msub", "msup", "mfrac"))


def test_the_verdict_follows_the_checks(logistic):
    failed = logistic.checks | {"innovations": {"figure": 1.0, "verdict": "failed"}}
    shallow = {"unexplained": {"figure": 0.0, "verdict": "passed"}}
    changes = [{}, {"warnings": ("a",)}, {"checks": failed}, {"checks": shallow}, {"checks": {}}]
    verdicts = [verdict(replace(logistic, **change)) for change in changes]
    assert [own.grade for own in verdicts] == ["passed", "doubted", "failed", *["unchecked"] * 2]
    assert '"innovations"' in verdicts[2].text


def test_a_profile_says_how_it_was_made(logistic):
    _, refitted, gaussian = profile_figures(logistic)
    assert "refits" in refitted.caption and "Gaussian" not in refitted.marks
    assert "not a computed profile" in gaussian.caption and "Gaussian" in gaussian.marks
    bounded = replace(logistic, intervals={"r": (0.0, 1.5)}, _profiled=())
    assert "stops at a bound" in [*profile_figures(bounded)][1].caption


def test_the_methods_say_what_was_done(logistic):
    text = paragraph(replace(logistic, errors={"flicker": {}}))
    for words in ("r*u*(1 - u/K)", "D = 0.1", "Kalman", "brightness", "for r on the profile"):
        assert words in text
    assert f"percnn_jax {pj.__version__}" in text
    other = paragraph(replace(logistic, settings={}, _profiled=(), _origin={}))
    assert not re.search(rf"Kalman|brightness|profile|held|{pj.__version__}", other)


def test_the_spreadsheet_has_every_digit_and_no_formula(logistic, tmp_path):
    ratio = {"value": 1 / 3, "interval": [-0.1, 0.7]}
    group = {"by": "g", "values": {"a;=1+1": 0.4}, "intervals": {"a;=1+1": [0.3, 0.5]}}
    data = logistic.data._with(units={"u": "=cmd()", "t": "h"}, conditions={"g": ("a;=1+1",)})
    settings = logistic.settings | {"equations": {"u": "r*u*(1 - u/K)"}}
    changes = {"derived": {"q": ratio}, "groups": {"r": group | {"ratios": {}}}}
    Page(replace(logistic, data=data, settings=settings, **changes), tmp_path)
    with (tmp_path / "coefficients.csv").open(encoding="utf-8") as file:
        rows = {row.pop("name"): list(row.values()) for row in csv.DictReader(file)}
    assert rows["K"] == ["coefficient", "1700.0", "1600.0", "1800.0", "'=cmd()", "1750.0", ""]
    assert rows["q"][:4] == ["derived", repr(1 / 3), "-0.1", "0.7"]
    assert (rows["D"][0], rows["r (a;'=1+1)"][0]) == ("fixed", "group")
