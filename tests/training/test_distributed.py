"""Two real processes, which talk over the loopback interface, against one."""

import os
import socket
import subprocess
import sys

import pytest
import torch

import torchcop as tc
from tests.training import distributed_fits
from tests.training.test_resuming import SHORT, assert_same, rows
from torchcop.inference.paths import PathRecorder, join_paths

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning", r"ignore:::lightning\..*")


def launch(folder, strategy, *names, launcher=()):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    settings = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *launcher, distributed_fits.__file__, strategy, *names]
    done = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return [torch.load(each) for each in sorted(folder.glob("results-*"))]


def assert_as_one_process(results, name):
    torch.testing.assert_close(results[name][0], distributed_fits.fits(1)[name]().samples, rtol=1e-5, atol=1e-6)


def test_two_processes_split_the_rows_count_the_prior_once_and_resume(tmp_path):
    first, second = launch(tmp_path, "ddp", "interrupted", "regression", "table")
    # The rows in each step: half of the twelve.
    for name, steps in {"interrupted": 25, "regression": 5, "table": 30}.items():
        torch.testing.assert_close(first[name][0], second[name][0], rtol=0, atol=0)
        assert first[name][2] == second[name][2] == [6] * steps
    assert first["interrupted"][1]["interrupted"]
    assert_as_one_process(first, "regression")
    assert_as_one_process(first, "table")


@pytest.mark.slow
def test_streams_networks_and_own_trainers_under_torchrun(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    names = "network", "stream", "own trainer", "shards", "network shards"
    first, second = launch(tmp_path, "ddp", *names, launcher=torchrun)
    for name in names:
        torch.testing.assert_close(first[name][0], second[name][0], rtol=0, atol=0)
    for name in names[:3]:
        assert_as_one_process(first, name)
    assert [first[name][1]["rows"] for name in ("stream", "shards", "network shards")] == [900] * 3
    ours, whole = (first[name][0]["correlation"][0, :, 0, 1] for name in ("shards", "stream"))
    assert abs(ours.mean() - whole.mean()) < 4 * whole.std() * (2 / len(whole)) ** 0.5


@pytest.mark.slow
def test_processes_that_are_started_for_one_fit_hand_it_back(tmp_path):
    (results,) = launch(tmp_path, "ddp_spawn", "regression")
    assert_as_one_process(results, "regression")


@pytest.mark.slow
def test_chains_in_processes_are_pooled_and_resume(tmp_path):
    def fit():
        return tc.fit(tc.models.UCSV(), *rows("column"), method="mcmc", processes=2, checkpoint=tmp_path, **SHORT)

    posterior = fit()
    assert posterior.samples["rho_mu"].shape == (2, 6)
    assert not torch.equal(*posterior.samples["rho_mu"])
    for path in posterior.states.values():
        assert len(path.draws) == 12
        torch.testing.assert_close(path.mean.float(), path.draws.mean(0))
    (tmp_path / "chains-1-loop-1.state").unlink()
    assert_same(fit(), posterior)


def test_the_paths_of_groups_of_chains_join_as_if_run_together():
    values, recorders = torch.randn(4, 50, 3, dtype=torch.float64), [PathRecorder(count, 50) for count in (4, 2, 2)]
    for recorder, part in zip(recorders, (values, *values.split(2)), strict=True):
        recorder.add(part)
    whole, *parts = (each.summary() for each in recorders)
    torch.testing.assert_close(vars(join_paths(parts)), vars(whole))
