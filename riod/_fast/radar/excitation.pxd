cdef struct Excitation:
    Mat3 slow  # the rate of `velocity_change`, smoothed; one row for each of the body's axes
    Vec3 power, noise  # the recent means of its square in a step, and of what noise adds to that

cdef struct Unexcited:
    # What of a step's `velocity_change` is taken for noise: these shares of all but `slow`.
    Vec3 shares
    Mat3 slow


cdef inline Mat3 velocity_change(Core* before, Core* after) noexcept nogil:
    """A radar that is turned on the body looks the same as a velocity that is turned. This is how
    that velocity's error changes in a step, for a turn about each of the body's axes."""
    return skew(before.velocity) * before.attitude - skew(after.velocity) * after.attitude


cdef inline Mat3 mounting_shear(Core* before, Core* after, Unexcited* part) noexcept nogil:
    """What a step adds to the velocity's error, by the error of the radar's rotation."""
    return (velocity_change(before, after) - part.slow) * diagonal(part.shares)
