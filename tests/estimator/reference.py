"""The filter in plain NumPy: dense matrices, one row per point, derivatives by differences."""

import numpy as np
from scipy.linalg import block_diag

from riod.config import Config
from riod.estimator.layout import ATTITUDE, POSITION, VELOCITY, Layout
from riod.estimator.tuning import Tuning
from riod.rotations import exp, log, skew
from riod.samples import GRAVITY_MPS2

LAYOUT = Layout(Config().radars, Tuning())
CORE, RADAR = LAYOUT.size, LAYOUT.radars[0]


def derivative(function, size, step=1e-6):
    """Of a function of an error vector, at zero."""
    return np.column_stack([(function(e) - function(-e)) / (2 * step) for e in step * np.eye(size)])


def moved(state, error):
    result = state.copy()
    result.correct(np.pad(error, (0, CORE - len(error))))
    return result


def inertial_difference(a, b):
    """The error that moves b to a."""
    return np.concatenate(
        [
            a.position - b.position,
            log(a.attitude @ b.attitude.T),
            a.velocity - b.velocity,
            a.accel_bias - b.accel_bias,
            a.gyro_bias - b.gyro_bias,
        ]
    )


def integrated(state, samples, until_s):
    x = state.copy()
    for sample in samples:
        dt = min(sample.time_s, until_s) - x.time_s
        if dt <= 0:
            continue
        half = exp((sample.gyro_radps - x.gyro_bias) * dt / 2)
        accel = x.attitude @ half @ (sample.accel_mps2 - x.accel_bias) - [0, 0, GRAVITY_MPS2]
        x.position[:] += x.velocity * dt + accel * dt**2 / 2
        x.velocity[:] += accel * dt
        x.attitude[:] = x.attitude @ half @ half
        x.time_s += dt
    return x


def transition(state, samples, until_s):
    end = integrated(state, samples, until_s)
    return derivative(
        lambda e: inertial_difference(integrated(moved(state, e), samples, until_s), end), 15
    )


def step_noise(tuning, dt):
    noise = np.zeros((5, 5))
    noise[np.ix_([0, 2], [0, 2])] = tuning.accel_density**2 * np.array(
        [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]
    )
    densities = [tuning.gyro_density, tuning.accel_bias_walk, tuning.gyro_bias_walk]
    noise[[1, 3, 4], [1, 3, 4]] = np.square(densities) * dt
    return np.kron(noise, np.eye(3))


def radar_pose(x):
    return x.position + x.attitude @ x.radars[0].position, x.attitude @ x.radars[0].rotation


def radar_velocity(x, gyro):
    swing = np.cross(gyro - x.gyro_bias, x.radars[0].position)
    return x.radars[0].rotation.T @ (x.attitude.T @ x.velocity + swing)


def moved_pose(pose, error):
    return pose[0] + error[:3], exp(error[3:6]) @ pose[1]


def pose_difference(a, b):
    return np.concatenate([a[0] - b[0], log(a[1] @ b[1].T)])


def sight(pose, point, antenna):
    """Range, and the cosines along y and z."""
    local = pose[1].T @ (point - pose[0])
    distance = np.linalg.norm(local)
    return np.array(
        [distance + antenna[4], *((1 + antenna[:4:2]) * local[1:] / distance + antenna[1::2])]
    )


def direction(polar, antenna):
    y, z = (polar[1:] - antenna[1::2]) / (1 + antenna[:4:2])
    return np.array([np.sqrt(1 - y * y - z * z), y, z])


def place(pose, polar, antenna):
    return pose[0] + pose[1] @ direction(polar, antenna) * (polar[0] - antenna[4])


class Filter:
    """The errors are the core's, then those of every pose and point in the order of adding."""

    def __init__(self, tuning, state, covariance):
        self.tuning, self.state, self.covariance = tuning, state.copy(), covariance.copy()
        self.poses, self.points = {}, {}  # by the index of their first error

    def predict(self, samples, until_s):
        for sample in samples:
            end_s = min(sample.time_s, until_s)
            dt = end_s - self.state.time_s
            if dt <= 0:
                continue
            change = np.eye(len(self.covariance))
            change[:15, :15] = transition(self.state, [sample], end_s)
            self.state = integrated(self.state, [sample], end_s)
            self.covariance = change @ self.covariance @ change.T
            self.covariance[:15, :15] += step_noise(self.tuning, dt)
            walks = Layout(Config().radars, self.tuning).walks
            self.covariance[:CORE, :CORE] += np.diag(walks) ** 2 * dt

    def fuse_dopplers(self, polars, dopplers, gyro):
        def predict(error):
            x = moved(self.state, error)
            return np.array(
                [-direction(p, x.radars[0].antenna) @ radar_velocity(x, gyro) for p in polars]
            )

        lines = np.array([direction(p, self.state.radars[0].antenna) for p in polars])
        noise = self.tuning.doppler_sigma_mps**2 * np.eye(len(polars)) + 1e-6 * lines @ lines.T
        self.update(derivative(predict, CORE), dopplers - predict(np.zeros(CORE)), noise)

    def add_pose(self):
        pose, size = radar_pose(self.state), len(self.covariance)
        rows = derivative(lambda e: pose_difference(radar_pose(moved(self.state, e)), pose), CORE)
        grow = np.vstack([np.eye(size), np.pad(rows, ((0, 0), (0, size - CORE)))])
        self.covariance = grow @ self.covariance @ grow.T
        self.poses[size] = pose
        return size

    def add_point(self, detections):
        """Where these (pose, polar) pairs fit best, but with a prior that says nothing."""
        antenna, sigmas = self.state.radars[0].antenna, self.polar_sigmas()
        point = place(self.poses[detections[0][0]], detections[0][1], antenna)
        for _ in range(4):

            def misfit(e, point=point):
                return np.concatenate(
                    [(z - sight(self.poses[i], point + e, antenna)) / sigmas for i, z in detections]
                )

            point = point - np.linalg.lstsq(derivative(misfit, 3), misfit(np.zeros(3)))[0]
        index = len(self.covariance)
        self.points[index] = point
        self.covariance = block_diag(self.covariance, 1e3 * np.eye(3))
        return index

    def fuse_sightings(self, sightings):
        """Each is the indices of a pose and a point, and what was measured."""
        jacobian = np.zeros((len(sightings), 3, len(self.covariance)))
        residuals = []
        for rows, (i, k, polar) in zip(jacobian, sightings, strict=True):

            def predict(e, i=i, k=k):
                pose = moved_pose(self.poses[i], e)
                return sight(pose, self.points[k] + e[6:9], self.state.radars[0].antenna + e[9:])

            rows[:, np.r_[i : i + 6, k : k + 3, RADAR.antenna]] = derivative(predict, 14)
            residuals.append(polar - predict(np.zeros(14)))
        noise = np.diag(np.tile(self.polar_sigmas() ** 2, len(sightings)))
        self.update(np.vstack(jacobian), np.concatenate(residuals), noise)

    def polar_sigmas(self):
        return np.array([self.tuning.range_sigma_m, *self.tuning.cosine_sigmas])

    def update(self, jacobian, residuals, noise):
        size = len(self.covariance)
        jacobian = np.pad(jacobian, ((0, 0), (0, size - jacobian.shape[1])))
        cross = self.covariance @ jacobian.T
        gain = np.linalg.solve(jacobian @ cross + noise, cross.T).T
        keep = np.eye(size) - gain @ jacobian
        self.covariance = keep @ self.covariance @ keep.T + gain @ noise @ gain.T

        error = gain @ residuals
        self.state = moved(self.state, error[:CORE])
        self.poses = {i: moved_pose(pose, error[i:]) for i, pose in self.poses.items()}
        self.points = {k: point + error[k : k + 3] for k, point in self.points.items()}
        if not self.tuning.consistency:
            return
        # A turn of the radar now swings each vector about a new estimate.
        turn = np.zeros((3, size))
        turn[:, ATTITUDE] = np.eye(3)
        turn[:, RADAR.rotation] = self.state.attitude
        shear = np.eye(size)
        for i in [POSITION.start, VELOCITY.start, *self.poses, *self.points]:
            shear[i : i + 3] -= skew(error[i : i + 3]) @ turn
        shear[:3, RADAR.time_offset] -= error[VELOCITY]
        self.covariance = shear @ self.covariance @ shear.T
