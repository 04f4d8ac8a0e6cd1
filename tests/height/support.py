import numpy as np

from riod.ground.metrics import compare

UNAIDED = (
    "estimator.barometer=false",
    "estimator.rangefinder=false",
    'estimator.without=["surfaces"]',
)


def only(aid):
    return [setting for setting in UNAIDED if aid not in setting]


def height_errors_m(run):
    errors = compare(run.trajectory, run.truth)
    return np.abs(errors.position_m[:, 2])


def height_sigma_m(run):
    return run.estimates[-1].covariance[2, 2] ** 0.5


def used(run, kind):
    return sum(r.innovations[kind].used for r in run.reports if kind in r.innovations)
