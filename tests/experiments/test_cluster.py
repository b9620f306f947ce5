import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from fpjax.experiments import Experiment, SweepError, load_draws, sweep

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two single-threaded workers, each a process on 127.0.0.1, in JAX's default float32."""
    file = str(tmp_path / "scheduler.json")
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *common], stderr=subprocess.DEVNULL)
        for role in (["scheduler", "--port", "0"], worker, worker)
    ]
    try:
        deadline = time.monotonic() + 60
        while not os.path.exists(file):
            assert time.monotonic() < deadline, "the scheduler did not start"
            time.sleep(0.05)
        with distributed.Client(scheduler_file=file, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_sweep_survives_the_death_of_a_worker(cluster, tmp_path):
    client, (_, victim, survivor) = cluster

    def evaluate(gain, p_max):
        time.sleep(0.01)
        return {"value": p_max * np.asarray(gain).max(1), "pid": np.full(len(gain), os.getpid())}

    def kill_once_both_have_worked(done, total):
        if victim.poll() is None and done:
            for path in tmp_path.glob("run/chunks/*.npz"):
                with np.load(path) as chunk:
                    if chunk["pid"][0] == victim.pid:
                        victim.kill()

    # A lambda travels by value, so the workers need not import this file.

    experiment = Experiment(lambda key: jax.random.exponential(key, (2,)), evaluate, jit=False)
    request = {"grid": {"p_max": [1.0, 2.0]}, "draws": 1600, "chunk_size": 64}
    local = sweep(experiment, **request)
    by_client = sweep(experiment, **request, scheduler=client)
    by_address = sweep(
        experiment,
        **request,
        scheduler=client.scheduler.address,
        out=tmp_path / "run",
        progress=kill_once_both_have_worked,
    )
    assert victim.poll() is not None
    assert load_draws(tmp_path / "run", {"p_max": 2})["pid"][-1] == survivor.pid
    for result in (by_client, by_address):
        assert [point["value"] for point in result.points] == [point["value"] for point in local.points]
    with pytest.raises(SweepError, match="must return a dict"):
        sweep(Experiment(lambda key: 1.0, lambda draws: draws), draws=2, scheduler=client)
