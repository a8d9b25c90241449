import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchcop as tc
from tests.io.kept_fits import CASES, FITTED_ROWS, FOLDER, results, rows
from torchcop.io import saved_fit

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
seeded = settings(max_examples=12, deadline=None, derandomize=True, database=None, phases=[Phase.generate])


def test_every_model_has_a_kept_fit():
    kept = [json.loads((FOLDER / name / "fit.json").read_text()) for name in CASES]
    assert {each["model"] for each in kept} == set(saved_fit._MODELS)
    assert {each["format_version"] for each in kept} == {1}


@pytest.mark.parametrize("name", CASES)
def test_a_kept_fit_opens_whole(name, tmp_path):
    tc.load(FOLDER / name).save(tmp_path)
    posterior, expected = tc.load(tmp_path), json.loads((FOLDER / f"{name}.json").read_text())
    found = results(posterior, name)
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-4, atol=1e-6, err_msg=key)
    assert (posterior.method, posterior.diagnostics["seed"]) == (CASES[name][3], 0)
    assert posterior.summary()["mean"].notna().all()
    y, x = rows(name, slice(FITTED_ROWS, None))
    assert list(posterior.simulate(4, x)) == list(pd.DataFrame(y))


@seeded
@given(st.sampled_from(list(CASES)), st.sampled_from(["fit.json", "tensors.safetensors"]), st.floats(0, 0.999))
def test_a_file_cut_anywhere_is_refused(tmp_path_factory, name, file, share):
    folder = shutil.copytree(FOLDER / name, tmp_path_factory.mktemp("cut") / name)
    content = (folder / file).read_bytes()
    (folder / file).write_bytes(content[: int(share * len(content))])
    with pytest.raises(tc.DataError, match="cut short"):
        tc.load(folder)


LABELS = st.text(min_size=1, max_size=6)


@seeded
@given(
    names=st.lists(LABELS | st.integers(-5, 5), min_size=3, max_size=3, unique_by=str),
    levels=st.lists(LABELS.map("<{}>".format), min_size=2, max_size=3, unique=True),
    scale=st.sampled_from([1e-9, 1.0, 1e9]),
    dtype=st.sampled_from(["float32", "float64"]),
)
def test_any_names_and_labels_come_back(tmp_path_factory, names, levels, scale, dtype):
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("fit")
    y, number = (scale * random.normal(size=(2, 24))).astype(dtype)
    y, x = pd.Series(y, name=names[0]), pd.DataFrame({names[1]: number, names[2]: (levels * 12)[:24]})
    posterior = tc.fit(tc.models.Regression("linear", margin="normal"), y, x, method="mle")
    posterior.save(folder)
    loaded = tc.load(folder)
    assert torch.equal(loaded.log_score(y, x), posterior.log_score(y, x))
    assert loaded.summary().equals(posterior.summary())
    assert list(loaded.simulate(24, x)) == [str(names[0])]
