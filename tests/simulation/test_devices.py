import json
import socket

import jax
import numpy as np
import pytest
from helpers import output_of, start_program
from programs import sharded


@pytest.fixture(scope="module")
def alone():
    return sharded.solve(jax.local_devices()[:1])


def report_of(process):
    return json.loads(output_of(process).splitlines()[-1])


def test_three_devices_share_seven_seeds_or_one(alone):
    report = report_of(start_program("sharded", JAX_NUM_CPU_DEVICES="3"))
    assert report == {"devices": 3, "answers": alone}


def test_two_hosts_give_the_single_process_answer_by_the_first_ones_checkpoint(alone, tmp_path):
    """The second would find a file that is half written. Only the first finds a path unwritable."""
    (tmp_path / "1.npz").write_bytes(b"PK")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    hosts = [start_program("sharded", port, rank, tmp_path / f"{rank}.npz") for rank in range(2)]
    try:
        outputs = [output_of(host).splitlines() for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    for *_, refusal, report in outputs:
        assert refusal == "refused"
        np.testing.assert_equal(json.loads(report), {"devices": 2, "answers": alone})
