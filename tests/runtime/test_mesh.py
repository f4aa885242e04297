import json
import socket
import subprocess
import sys
from pathlib import Path

WORKER = [sys.executable, str(Path(__file__).with_name("mesh_worker.py"))]


def assert_equal_to_one_device(output, devices):
    report = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
    assert report["devices"] == devices
    assert max(report["differences"]) < 1e-10


def test_several_devices():
    assert_equal_to_one_device(subprocess.run(WORKER, stdout=subprocess.PIPE, text=True, check=True).stdout, 3)


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [subprocess.Popen([*WORKER, address, str(rank)], stdout=subprocess.PIPE, text=True) for rank in range(2)]
    try:
        for worker in workers:
            assert_equal_to_one_device(worker.communicate(timeout=200)[0], 2)
    finally:
        for worker in workers:
            worker.kill()
