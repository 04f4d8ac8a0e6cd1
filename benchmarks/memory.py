"""The daemon's memory over an hour, fed as fast as it can go. That takes about a minute.

The pipeline, the reporter, the recorder and the telemetry run on a made-up clock, with an emulated
PX4, one simulated minute of flight over and over, and a subscriber. The serial ports and the event
loop do not run: benchmarks/daemon.py has those, in real time. The slope leaves out five minutes.
"""

import argparse
import gc
import itertools
import re
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from msgspec.structs import replace

from riod.bench.emulators.autopilot_firmware import Firmware
from riod.config import load_config
from riod.daemon.heap import keep_large_blocks_off_the_heap
from riod.daemon.pipeline import Pipeline
from riod.daemon.publisher import Publisher
from riod.daemon.reporter import Reporter
from riod.daemon.service import Service
from riod.daemon.state_file import StateFile
from riod.drivers.autopilot import AutopilotSession
from riod.drivers.autopilot.wire import mavlink
from riod.drivers.radar.driver import radar_drivers
from riod.recording import FlightRecorder, recorder
from riod.samples import RadarScan
from riod.sim import simulate

STEP_S, STEPS_A_MINUTE, SCAN_DELAY_S, SETTLING_MIN = 0.02, 3000, 0.06, 5
POSES = (mavlink.MAVLINK_MSG_ID_VISION_POSITION_ESTIMATE, mavlink.MAVLINK_MSG_ID_ODOMETRY)
SUBSCRIBER = """
import sys, zmq
socket = zmq.Context().socket(zmq.SUB)
socket.subscribe(b"")
socket.connect(sys.argv[1])
while True:
    socket.recv()
"""


class Pace:
    """Takes the place of the recorder's timer, so that its thread commits when it is told to."""

    def __init__(self):
        self._go, self._done, self._closing = threading.Semaphore(0), threading.Semaphore(0), False

    def wait(self, timeout_s):
        self._done.release()
        self._go.acquire()
        return self._closing

    def set(self):
        self._closing = True
        self._go.release()

    def commit(self):
        self._done.acquire()
        self._go.release()


def repeated(samples):
    ordered = sorted(samples, key=lambda sample: sample.time_s)
    return (replace(s, time_s=s.time_s + 60 * lap) for lap in itertools.count() for s in ordered)


def fly(folder, stack, minutes):
    """Yields the resident kilobytes and the poses sent, once a minute."""
    flight, now_s, answers, pace = simulate("hall", 1, 60.0), 5000.0, [], Pace()
    inertial = (sample for sample in flight.samples if not isinstance(sample, RadarScan))
    firmware = Firmware(repeated(inertial), lambda time_s: ((0, 0, 0), (0, 0, 0), 0.0))
    scans = repeated(flight.scans)

    def send(frame):
        if int.from_bytes(frame[7:10], "little") not in POSES:  # fusing them would be slow
            answers.extend(firmware.receive(frame, now_s))
        return True

    endpoint = f"ipc://{folder}/telemetry"
    config = load_config(
        overrides=[f"telemetry.endpoint={endpoint}", f"recorder.directory={folder}"]
    )
    subscriber = stack.enter_context(subprocess.Popen([sys.executable, "-c", SUBSCRIBER, endpoint]))
    stack.callback(subscriber.kill)
    threads = SimpleNamespace(Event=lambda: pace, Thread=threading.Thread)
    with patch.object(recorder, "threading", threads):
        recording = stack.enter_context(FlightRecorder(config))
    session = AutopilotSession(config.autopilot, send)
    publisher = stack.enter_context(closing(Publisher(config.telemetry, lambda: now_s)))
    state_file = stack.enter_context(closing(StateFile(Path(folder, "state.json"))))
    pipeline = Pipeline(config, session, publisher, recording, state_file, lambda: now_s)
    autopilot = SimpleNamespace(session=session, link=SimpleNamespace(connects=1))
    radars, service = radar_drivers(config.radars, print), stack.enter_context(closing(Service()))
    reporter = Reporter(pipeline, autopilot, radars, recording, state_file, publisher, service)

    gc.freeze()
    scan = next(scans)
    for step in range(1, minutes * STEPS_A_MINUTE + 1):
        now_s += STEP_S
        data = b"".join(answers + firmware.advance(now_s))
        answers.clear()
        firmware.requests.clear()
        pipeline.add_inertial(session.receive(data, now_s))
        while firmware.start_s + scan.time_s + SCAN_DELAY_S < now_s:
            pipeline.add_scan(replace(scan, time_s=firmware.start_s + scan.time_s))
            scan = next(scans)
        if step % 3 == 0:
            pipeline.tick("")
            reporter.tick(now_s)
        if step % 20 == 0:
            pace.commit()
        if step % 500 == 0:
            gc.collect()
        if step % STEPS_A_MINUTE == 0:
            resident = re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())
            yield 1.024 * int(resident[1]), session.counters["poses_sent"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60, help="7 or more")
    parser.add_argument("--default-heap", action="store_true", help="leave glibc's heap as it is")
    args = parser.parse_args()
    if not args.default_heap:
        keep_large_blocks_off_the_heap()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        sizes_kb, poses = np.transpose(list(fly(folder, stack, args.minutes)))
    settled_kb = sizes_kb[SETTLING_MIN - 1 :]
    slope = np.polyfit(np.arange(len(settled_kb)), settled_kb, 1)[0]
    print(f"{poses[-1]:.0f} poses. {slope:.1f} kB a minute, within {np.ptp(settled_kb):.0f} kB")


if __name__ == "__main__":
    main()
