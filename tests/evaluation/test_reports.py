import base64
import hashlib
import io
import re
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import torchcop as tc
from tests.evaluation.small_fits import FORMULA, LONG, MODELS, SCRIPT, quietly, small_fit
from torchcop.evaluation import _evidence, crps, interval_coverage, report, reports
from torchcop.evaluation._evidence import Evidence
from torchcop.evaluation._labels import find_fonts, short
from torchcop.evaluation.pictures import pictures_of
from torchcop.evaluation.plots import new_figure

# A layout that a long name has squeezed to nothing only warns.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TAGS = "html head meta link title style body main h1 h2 p div table thead tbody tr th td ul li figure figcaption img"


class Page(HTMLParser):
    """Parses a report, and checks that it holds only its own markup and asks for nothing."""

    def __init__(self, source):
        super().__init__()
        self.pieces, self.pictures, self.policy = [], {}, ""
        self.feed(source)
        self.text = "\n".join(self.pieces)
        style = re.search("<style>(.*)</style>", source, re.DOTALL)[1]
        assert self.policy.startswith("default-src 'none'; img-src data:;")
        assert base64.b64encode(hashlib.sha256(style.encode()).digest()).decode() in self.policy

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        assert tag in TAGS.split()
        assert not any(name.startswith("on") or name == "style" for name in attributes)
        assert all(attributes.get(name, "data:").startswith("data:") for name in ("src", "href"))
        if attributes.get("http-equiv") == "Content-Security-Policy":
            self.policy = attributes["content"]
        if tag == "img":
            drawing = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            assert not [each for each in drawing.iter() if each.tag.endswith(("script", "img"))]
            self.pictures[attributes["alt"].partition(":")[0]] = "\n".join(drawing.itertext())

    def handle_data(self, data):
        self.pieces.append(data)


def cases():
    """Every model runs by default, one way. The other way is slow."""
    for at, name in enumerate(MODELS):
        for held_out in (False, True):
            quick = held_out == (name in ("Regression", "Multivariate", "MarkovVine", "CovariateDependent"))
            yield pytest.param(name, held_out, at % 2 == held_out, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "held_out", "loaded"), list(cases()))
def test_every_model_has_a_report_in_which_names_stay_text(name, held_out, loaded, tmp_path):
    posterior, y, x = small_fit(name)
    if loaded:
        posterior.save(tmp_path / "fit")
        posterior = tc.load(tmp_path / "fit")
    rows, state = (y, x) if held_out else (None, None), torch.get_rng_state()
    page = Page(report(posterior, *rows))
    assert torch.equal(state, torch.get_rng_state())
    assert f"{name} fit of" in page.text
    assert ("passed its check" in page.text) == posterior.diagnostics["passed"]
    if held_out:
        assert f"{float(posterior.log_score(y, x).mean()):.4g} ±" in page.text
    regression = name in MODELS[:2]
    assert ("is conservative" in page.text) == (not held_out and not regression)
    assert ("Calibration" in page.pictures) == (held_out or not regression)
    assert ("Pairs of columns" in page.pictures) != regression
    assert ("Traces" in page.pictures) == (posterior.method == "mcmc")
    for column in posterior.model.response_names:
        start = "_$^$ " if column == LONG else column[:5]
        assert start in page.text
        assert all(start in page.pictures[title] for title in {"Calibration", "Pairs of columns"} & set(page.pictures))
    assert page.pictures
    assert "\x07" not in page.text


def test_scores_by_column_are_those_of_the_exact_prediction():
    posterior, y, x = small_fit("GaussianProcess")
    ((_, rows, error, score, *shares),) = reports._by_column(Evidence(posterior, y, x))
    prediction = posterior.predict(x)
    noise = 4 * float(prediction.stddev.mean()) * 1.25 / (400 * rows) ** 0.5
    assert error == pytest.approx(np.abs(prediction.icdf(torch.tensor(0.5)).numpy() - y).mean(), abs=noise)
    assert score == pytest.approx(float(crps(prediction, y).mean()), abs=noise)
    assert shares == pytest.approx(
        [100 * float(interval_coverage(prediction, y, each)) for each in (0.5, 0.9)], abs=8.1
    )


def test_a_report_says_what_it_left_out_and_shows_the_run(monkeypatch):
    for name, bound in (("_MOST_ROWS", 30), ("_MOST_TRANSFORMED", 2), ("_MOST_PARAMETERS", 2)):
        monkeypatch.setattr(_evidence, name, bound)
    monkeypatch.setattr(reports, "_pictures", lambda *_: ())
    table = np.random.default_rng(0).normal(size=(1300, 3))
    posterior = quietly(tc.models.Multivariate(), table[:100], method="mle")
    posterior.diagnostics |= {
        "passed": False,
        "problems": [SCRIPT],
        "run": {"config": {SCRIPT: [FORMULA], "seed": 1234}},
    }
    fitted, held_out = (Page(report(posterior, y)).text for y in (None, table[100:]))
    for words in ("evenly spaced 30 of 100 rows", "2 of the 3 columns", "2 of the 3 parameters", f"be off: {SCRIPT}"):
        assert words in fitted
    assert f"config.{SCRIPT}\n{FORMULA}" in fitted
    assert "config.seed\n1234" in fitted
    assert "evenly spaced 30 of the 1,200 held-out rows" in held_out
    assert "needs at least 20 rows" in Page(report(posterior, table[:1])).text


def test_a_model_with_no_predictions_has_a_report():
    class Location(tc.models.Model):
        def joint(self, batch):
            centre = pyro.sample("centre", pyro.distributions.Normal(0.0, 10.0))
            pyro.sample("y", pyro.distributions.Normal(centre, 1.0).expand([30]).to_event(1), obs=batch["y"])

    page = Page(report(quietly(Location(), torch.randn(30), method="svi", steps=2, draws=10), torch.randn(30)))
    assert "does not define predict()" in page.text
    assert "centre" in page.pictures["Parameters at a glance"]


def test_a_kind_picks_one_picture_and_a_wrong_one_lists_the_others():
    posterior, y, _ = small_fit("Autoregressive")
    assert posterior.plot(kind="bands").axes[0].get_title() == "The last rows, and the forecast"
    assert posterior.plot(y, kind="bands").axes[0].get_title() == "One-step predictions of the held-out rows"
    with pytest.raises(
        ValueError, match=r"'calibration', 'bands', 'pairs', 'dependence', 'parameters'. Did you mean 'pa"
    ):
        posterior.plot(kind="pair")
    with pytest.raises(ValueError, match="Only method='mcmc' leaves traces"):
        posterior.plot(kind="traces")
    with pytest.raises(ValueError, match="needs held-out rows"):
        small_fit("GaussianProcess")[0].plot(kind="calibration")
    with pytest.raises(TypeError, match=r"what tc\.fit or tc\.load returns"):
        report(posterior.model)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_draws(name):
    warnings.filterwarnings("ignore", "Glyph")  # No font with Chinese letters need be installed.
    posterior, y, x = small_fit(name)
    for kind in (None, *pictures_of(Evidence(posterior, y, x))):
        figure = posterior.plot(y, x, kind=kind)
        figure.savefig(io.BytesIO(), dpi=30)
        assert all(axes.has_data() or axes.collections for axes in figure.axes)


def test_bands_hold_each_rows_own_prediction():
    posterior, y, x = small_fit("GaussianProcess")
    median, dots = posterior.plot(y, x, kind="bands").axes[0].lines
    expected = pd.Series(posterior.predict(x).icdf(torch.tensor(0.5)).numpy(), y.to_numpy())
    error = 1.25 * float(posterior.predict(x).stddev.max()) / 400**0.5
    np.testing.assert_allclose(median.get_ydata(), expected[np.asarray(dots.get_ydata())], atol=4 * error)


def test_long_names_keep_both_ends_and_rare_letters_find_a_font():
    assert short("a" * 99 + ".scale", 13) == "aaaaaa….scale"
    # Matplotlib ships a font with this letter, but its default one lacks it.
    figure = new_figure(2, 2)
    figure.suptitle("\N{SCRIPT SMALL G}\N{MATHEMATICAL ITALIC SMALL A}")
    find_fonts(figure).savefig(io.BytesIO())
