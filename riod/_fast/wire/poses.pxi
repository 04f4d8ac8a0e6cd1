# Estimates as MAVLink's payloads and for telemetry. The world's (x, y, z) is (north, -east, -down).
#
# Uses arrays.pxi: copy_array, norm

from libc.math cimport INFINITY, M_PI, cos, fabs, fmax, fmin, rint, sin, sqrt
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from riod.rotations import rpy_from_quat

# No honest figure comes near this, and anything below it fits a 32-bit float.
cdef double LARGEST = 1e9
cdef double MIN_COS_PITCH = 0.05

cdef packed struct VisionPositionEstimate:
    uint64_t usec
    float position[3]
    float angles[3]
    float covariance[21]
    uint8_t resets

cdef packed struct Odometry:
    uint64_t usec
    float position[3]
    float quaternion[4]
    float velocity[3]
    float rate[3]
    float pose_covariance[21]
    float twist_covariance[21]
    uint8_t frame, child_frame, resets, estimator, quality

cdef struct Figures:
    double position[3]
    double velocity[3]
    double rate[3]
    double covariance[9][9]
    double quaternion[4]


cdef int read_estimate(estimate, Figures* f) except -1:
    copy_array(estimate.position_m, f.position, sizeof(f.position))
    copy_array(estimate.velocity_mps, f.velocity, sizeof(f.velocity))
    copy_array(estimate.body_rate_radps, f.rate, sizeof(f.rate))
    copy_array(estimate.covariance, f.covariance, sizeof(f.covariance))
    return copy_array(estimate.orientation, f.quaternion, sizeof(f.quaternion))


def is_sendable(estimate):
    cdef Figures f
    cdef int i
    read_estimate(estimate, &f)
    for i in range(9):
        if not f.covariance[i][i] > -1e-9:
            return False
    return (
        norm(<double*>&f, sizeof(f) // sizeof(double)) < LARGEST
        and fabs(norm(f.quaternion, 4) - 1) < 1e-3
    )


cdef class PosePacker:
    cdef double sigmas[3]  # fixed ones for position, attitude and velocity, or zero
    # The estimate in MAVLink's frames, and from our error state to its position, Euler angles and
    # body velocity.
    cdef Figures f
    cdef double angles[3]
    cdef double jacobian[9][9]

    def __init__(self, double position_m, double attitude_rad, double velocity_mps):
        self.sigmas[0], self.sigmas[1], self.sigmas[2] = position_m, attitude_rad, velocity_mps

    def vision_position_estimate(self, estimate, double stamp_s, uint8_t resets, double most_m):
        cdef VisionPositionEstimate out
        cdef int i
        self.load(estimate, most_m)
        out.usec, out.resets = <uint64_t>rint(stamp_s * 1e6), resets
        for i in range(3):
            out.position[i], out.angles[i] = self.f.position[i], self.angles[i]
        self.triangle(<char*>&out.covariance, 0, 6)
        return (<char*>&out)[: sizeof(out)]

    def odometry(self, estimate, double stamp_s, uint8_t resets, double most_m, tuple labels):
        cdef Odometry out
        cdef double* v = self.f.velocity
        cdef double* q = self.f.quaternion
        cdef double axes[3][3]  # the body's forward, right and down, along the world's axes
        cdef double* row
        cdef double a, b, c, x, y, z, w
        cdef int i
        self.load(estimate, most_m)
        x, y, z, w = q[0], q[1], q[2], q[3]
        axes[0][:] = [1 - 2 * (y * y + z * z), -2 * (x * y + z * w), -2 * (x * z - y * w)]
        axes[1][:] = [2 * (x * y - z * w), 2 * (x * x + z * z) - 1, -2 * (y * z + x * w)]
        axes[2][:] = [2 * (x * z + y * w), -2 * (y * z - x * w), 2 * (x * x + y * y) - 1]
        out.usec, out.resets, out.quaternion[0] = <uint64_t>rint(stamp_s * 1e6), resets, w
        out.frame, out.child_frame, out.estimator, out.quality = labels
        for i in range(3):
            a, b, c, row = axes[i][0], axes[i][1], axes[i][2], self.jacobian[6 + i]
            out.position[i], out.quaternion[1 + i] = self.f.position[i], q[i]
            out.velocity[i], out.rate[i] = a * v[0] + b * v[1] + c * v[2], self.f.rate[i]
            # The body's velocity is wrong by R'(dv + v x e).
            row[3], row[4], row[5] = b * v[2] - c * v[1], c * v[0] - a * v[2], a * v[1] - b * v[0]
            row[6], row[7], row[8] = a, b, c
        self.triangle(<char*>&out.pose_covariance, 0, 6)
        self.triangle(<char*>&out.twist_covariance, 6, 3)
        return (<char*>&out)[: sizeof(out)]

    cdef int load(self, estimate, double most_m) except -1:
        cdef Figures* f = &self.f
        cdef double* q = f.quaternion
        cdef double sign, length, pitch, yaw, secant
        cdef int i
        read_estimate(estimate, f)
        length = norm(q, 4)
        q[3] /= length
        for i in range(3):
            sign = -1.0 if i else 1.0
            f.position[i] *= sign
            f.rate[i] *= sign
            q[i] *= sign / length
            self.jacobian[i][i] = sign * fmin(1.0, most_m / sqrt(fmax(f.covariance[i][i], 0.0)))
        self.angles[0], pitch, yaw = rpy_from_quat(q[0], q[1], q[2], q[3])
        self.angles[1], self.angles[2], secant = pitch, yaw, 1 / fmax(cos(pitch), MIN_COS_PITCH)
        self.jacobian[3][3], self.jacobian[3][4] = cos(yaw) * secant, -sin(yaw) * secant
        self.jacobian[4][3], self.jacobian[4][4] = -sin(yaw), -cos(yaw)
        for i in range(3, 5):
            self.jacobian[5][i] = sin(pitch) * self.jacobian[3][i]
        self.jacobian[5][5] = -1.0
        return 0

    cdef void triangle(self, char* out, int first, int count) noexcept:
        """The upper triangle of a 6x6 covariance, whose first `count` rows are known.

        Where a fixed variance is put in, the correlations mean nothing.
        """
        cdef bint fixed = self.sigmas[first // 3] or self.sigmas[(first + count - 1) // 3]
        cdef double* left
        cdef double* right
        cdef double sigma, total
        cdef float value
        cdef int row, column, i, j
        for row in range(first, first + 6):
            for column in range(row, first + 6):
                total = 0.0
                if column < first + count and (row == column or not fixed):
                    left, right = self.jacobian[row], self.jacobian[column]
                    for i in range(9):
                        for j in range(9 if left[i] else 0):
                            total += left[i] * self.f.covariance[i][j] * right[j]
                    sigma = fmin(self.sigmas[row // 3], LARGEST)
                    total = sigma * sigma if sigma else total
                value = total
                memcpy(out, &value, sizeof(value))
                out += sizeof(value)


def pose_fields(estimate):
    cdef Figures f
    cdef double s[9]
    cdef double degrees = 180 / M_PI, roll, pitch, yaw
    cdef double* q = f.quaternion
    cdef int i
    read_estimate(estimate, &f)
    for i in range(9):
        s[i] = sqrt(fmax(f.covariance[i][i], 0.0))
    roll, pitch, yaw = rpy_from_quat(q[0], q[1], q[2], q[3])
    return {
        "position_m": triple(f.position),
        "orientation": (q[0], q[1], q[2], q[3]),
        "rotation_deg": (degrees * roll, degrees * pitch, degrees * yaw),
        "velocity_mps": triple(f.velocity),
        "body_rate_radps": triple(f.rate),
        "position_sigma_m": triple(s),
        "position_correlation": (
            f.covariance[0][1] / (s[0] * s[1] or INFINITY),
            f.covariance[0][2] / (s[0] * s[2] or INFINITY),
            f.covariance[1][2] / (s[1] * s[2] or INFINITY),
        ),
        "attitude_sigma_deg": (degrees * s[3], degrees * s[4], degrees * s[5]),
        "velocity_sigma_mps": triple(s + 6),
    }


cdef tuple triple(const double* values):
    return values[0], values[1], values[2]
