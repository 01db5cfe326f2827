import json
import socket

from helpers import output_of, start_program


def answers_of(process):
    return json.loads(output_of(process).splitlines()[-1])


def test_three_devices_share_four_seeds_or_one():
    answers = answers_of(start_program("sharded", JAX_NUM_CPU_DEVICES="3"))
    assert answers["devices"] == 3 and answers["all"] == answers["one"]


def test_two_hosts_give_the_single_process_answer():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    hosts = [start_program("sharded", port, rank) for rank in range(2)]
    try:
        first, second = map(answers_of, hosts)
    finally:
        for host in hosts:
            host.kill()
    assert first["devices"] == 2 and first["all"] == second["all"] == first["one"]
