import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import torchcop as tc

pytest.register_assert_rewrite("tests.copulas.contract")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("torch finds no CUDA device")


@pytest.fixture(scope="session", autouse=True)
def _hears_ctrl_c():
    """A shell starts a background job with that signal ignored, and some tests send it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    with pyro.get_param_store().scope():
        yield


@pytest.fixture(scope="session")
def data_folder():
    if "TORCHCOP_DATA" not in os.environ:
        pytest.skip("TORCHCOP_DATA does not name the folder of validation data")
    return Path(os.environ["TORCHCOP_DATA"])


@pytest.fixture(scope="session")
def table():
    """A skewed response that follows a curve, a line and a category. The first 400 rows are for training."""
    random, rows = np.random.default_rng(0), 1400
    x = pd.DataFrame({"curve": random.uniform(-2, 2, rows), "line": 50 + 10 * random.normal(size=rows)})
    x["town"] = random.choice(["Oslo", "Bergen", "Tromsø"], rows)
    centre = np.sin(2 * x["curve"]) + (x["line"] - 50) / 25 + 0.5 * (x["town"] == "Oslo")
    y = np.exp(centre + 0.25 * random.normal(size=rows)).rename("price")
    return pd.concat([y, x, centre.rename("centre")], axis=1)


@pytest.fixture(scope="session")
def train(table):
    return table["price"][:400], table[["curve", "line", "town"]][:400]


@pytest.fixture(scope="session")
def held_out(table):
    return table["price"][400:], table[["curve", "line", "town"]][400:]


@pytest.fixture(scope="session")
def default_fit(train):
    return tc.fit(tc.models.Regression(), *train, progress=False)


@pytest.fixture(scope="session")
def linear_fit(train):
    model = tc.models.Regression("linear", prior="ridge")
    return tc.fit(model, *train, method="mcmc", chains=2, draws=300, warmup=100, progress=False)
