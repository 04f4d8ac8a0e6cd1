"""The rig finder's accuracy, and the memory of replay and inspect at ten times the length.

python benchmarks/recordings.py rig [--seeds 100 110] [--scenario hall]
python benchmarks/recordings.py memory [--seconds 60]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from riod import rotations
from riod.config import Config, dump_config
from riod.recording import open_recording, write_recording
from riod.replay.rig_finder import find_rig
from riod.sim import SCENARIOS, simulate

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.recording.bags import bag_of


def rig(args, folder):
    """Any rotation, a lever arm of up to 15 cm on each axis, and stamps up to a second off."""
    print("seed  rotation, deg  its sigma  position, cm  time offset, ms")
    errors = []
    for seed in range(*args.seeds):
        random = np.random.default_rng(seed)
        turned = rotations.matrix_from_quat(random.normal(size=4))
        scenario = replace(
            SCENARIOS[args.scenario],
            radar_rotation_deg=tuple(np.degrees(rotations.rpy_from_matrix(turned)).tolist()),
            radar_position_m=tuple(random.uniform(-0.15, 0.15, 3).tolist()),
            time_offset_s=random.uniform(-0.95, 0.95),
        )
        flight = simulate(scenario, seed)
        (path := folder / str(seed)).mkdir()
        (found,) = find_rig(open_recording(bag_of(flight.samples, path)), Config()).calibrations
        if found is None:
            print(f"{seed:4}  not found")
            errors.append([np.inf] * 4)
            continue
        both = np.radians([found.rotation_deg, flight.radar_rotation_deg])
        ours, true = rotations.matrix_from_rpy(both)
        errors.append(
            [
                np.degrees(np.linalg.norm(rotations.log(ours @ true.T))),
                np.linalg.norm(found.rotation_sigma_deg),
                100 * np.linalg.norm(np.subtract(found.position_m, flight.radar_position_m)),
                1000 * abs(found.time_offset_s - scenario.time_offset_s),
            ]
        )
        print("{:4} {:14.1f} {:10.1f} {:13.1f} {:16.1f}".format(seed, *errors[-1]), flush=True)
    for name, figure in (("median", np.median), ("worst", np.max)):
        print("{:6} {:12.1f} {:10.1f} {:13.1f} {:16.1f}".format(name, *figure(errors, axis=0)))


def write(args, folder):
    """A flight as a bag, as CSV logs and as a riod recording."""
    flight = simulate("hall", 1, args.seconds)
    folder = args.folder
    (folder / "rig.toml").write_text(dump_config(flight.config))
    write_recording(folder / "flight.mcap", flight.config, flight.samples)
    bag_of(flight.samples, folder)
    (folder / "csv").mkdir()
    imu = [(s.time_s, *s.accel_mps2, *s.gyro_radps) for s in flight.imu_samples]
    points = [np.insert(s.points.astype(float), 0, s.time_s, axis=1) for s in flight.scans]
    tables = {
        "imu": ("t,ax,ay,az,gx,gy,gz", imu),
        "radar": ("t,x,y,z,doppler,snr", np.vstack(points)),
    }
    for name, (header, rows) in tables.items():
        np.savetxt(folder / "csv" / f"{name}.csv", rows, "%.5f", ",", header=header)


def peak_mb(*arguments):
    child = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, arguments
    return usage.ru_maxrss / 1000


def memory(args, folder):
    """A child's peak includes this process's, so the flights are simulated in another."""
    print("seconds  replay: bag   CSV  MCAP   inspect: bag   (peak resident MB)")
    for seconds in (args.seconds, 10 * args.seconds):
        (here := folder / str(seconds)).mkdir()
        peak_mb(__file__, "write", "--seconds", seconds, "--folder", here)
        options = ("-c", here / "rig.toml", "--out", here / "out")
        names = ("test.bag", "csv", "flight.mcap")
        peaks = [peak_mb("-m", "riod", "replay", here / name, *options) for name in names]
        peaks.append(peak_mb("-m", "riod", "inspect", here / "test.bag"))
        print("{:7} {:12.0f} {:5.0f} {:5.0f} {:14.0f}".format(seconds, *peaks), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["rig", "memory", "write"])
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 110))
    parser.add_argument("--scenario", default="hall")
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--folder", type=Path, help="for write")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        globals()[arguments.what](arguments, Path(name))
