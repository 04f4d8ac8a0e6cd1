"""Small, exact inputs for the kernels."""

from collections import Counter

import numpy as np

from riod._fast.core import CoreState, ImuHistory
from riod._fast.ekf import Ekf
from riod.config import Config
from riod.estimator.layout import Layout
from riod.estimator.sensors.radar import Radar
from riod.rotations import exp
from riod.samples import ImuSample


def random_state(rng):
    x = CoreState()
    x.position[:], x.velocity[:] = rng.normal(size=(2, 3))
    x.attitude[:], x.radars[0].rotation[:] = exp(rng.normal(size=(2, 3)))
    x.accel_bias[:], x.radars[0].position[:] = rng.normal(0, 0.1, (2, 3))
    x.gyro_bias[:] = rng.normal(0, 0.01, 3)
    x.radars[0].antenna[:] = rng.normal(0, 0.02, 5)
    return x


def steady_turn(accel, gyro, times_s):
    return [ImuSample(t, tuple(accel), tuple(gyro)) for t in np.asarray(times_s).tolist()]


def history(tuning, samples):
    imu = ImuHistory(tuning)
    for sample in samples:
        assert imu.add(sample.time_s, sample.accel_mps2, sample.gyro_radps)
    return imu


def ekf_and_radar(tuning, imu):
    layout = Layout(Config().radars, tuning)
    return Ekf(tuning, layout, imu), Radar(Config(), 0, tuning, layout, imu, Counter())
