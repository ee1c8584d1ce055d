import base64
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
from percnn_jax._report.images import Scale
from percnn_jax._report.mathml import typeset
from percnn_jax._report.page import write_report
from percnn_jax._symbolic.parse import parse
from percnn_jax._tasks.model import Model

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
        if source := dict(attributes).get("src"):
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
    assert {"math", "svg", "img"} <= page.tags and not page.tags & {"script", "link", "a"}
    assert not re.search(r"https?:|url\(|\bnan\b|\x1b", re.sub('base64,[^"]*', "", page.source))
    for words in (r'Doubt <script>"$x^$ & \x1b', "v (never measured)", "vary in space", "k (mean)"):
        assert words in page.text
    assert sum(image.n_frames > 1 for image in page.images) == (0 if ndim == 1 else 2)
    assert ("The slice at y = 2" in page.text) == (ndim == 3)

    residual = compare(result, result.data)[0].residual
    assert np.isnan(residual).sum() == 1 and np.nanmax(np.abs(residual)) < 1e-4


def test_the_report_shows_the_evidence_of_discovery(tmp_path):
    result = replace(
        decay(1),
        task="discover",
        term_intervals={"v": {"u": (0.99999, 1.00001)}},
        alternatives=[{"equations": {NAME: "-2*u", "v": "u**2"}, "penalty": 1.5}],
        front={NAME: [(0, 1.0), (1, 0.01), (2, 0.0)], "v": []},
    )
    text = Page(result, tmp_path).text
    for words in ("0.99999 to 1", "1.5 (a tie)", "u_t = -2*u", "chosen: 1"):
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
    element = ElementTree.fromstring(typeset("u", parse(text, ["u"]), ["u"]))
    assert "".join(element.itertext()).replace(" ", "") == f"ut={expected}"
    assert all(len(e) == 2 for e in element.iter() if e.tag in ("msub", "msup", "mfrac"))


def test_a_term_too_long_for_a_line_stays_text():
    product = "*".join(f"(u + {k}.123)" for k in range(20))
    markup = typeset("u", parse(f"lap(u) + {product}", ["u"]), ["u"])
    assert markup.count("<code>") == 1 and markup.count("<math") == 2


def test_pictures_have_x_across_and_y_upwards():
    shades = Scale(0, 1, ()).shades(np.array([[0, 0, np.nan], [1, 0, 0]]))
    assert shades.tolist() == [[254, 0], [0, 0], [0, 253]]


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("y", [[1, 1], [1e-30, 1e30], [2, np.nan], [1e9, 1e9 + 1e-6], [0, 3e-7]])
def test_charts_cope_with_any_range(y, log):
    markup = chart([Series([0, 1], y)], title="", x="", y="", log=log)
    assert "nan" not in markup and 1 <= markup.count('class="end"') <= 12
