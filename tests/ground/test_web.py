import gc
import io
import re
import signal
import subprocess
import sys
from contextlib import closing, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from PIL import Image

from riod import rotations, telemetry
from riod.daemon.publisher import _pose_message, _scan_message
from riod.errors import InputError
from riod.estimates import Health, PointUse, State
from riod.ground import palette
from riod.ground.web import _check_address, scene
from riod.ground.web.page import Page
from riod.ground.web.track import Track
from tests.ground.flight import estimate, flying, free_port, report, wait_for
from tests.ground.garbage import ABSURD, HOSTILE, damaged
from tests.ground.test_monitor import MONITOR, offline_feed


def colours_in_scene(page):
    """The point uses whose hue shows in the 3D half of the window."""
    shot = page.screenshot(clip={"x": 0, "y": 170, "width": 580, "height": 690})
    pixels = np.array(Image.open(io.BytesIO(shot)).convert("HSV"), int).reshape(-1, 3)
    hues = pixels[(pixels[:, 1] > 100) & (pixels[:, 2] > 120), 0]
    wanted = {
        use: Image.new("RGB", (1, 1), colour).convert("HSV").getpixel((0, 0))[0]
        for use, (_, colour) in palette.POINTS.items()
    }
    return {use for use, hue in wanted.items() if np.count_nonzero(abs(hues - hue) < 4) > 150}


def test_a_flight_as_seen_in_a_real_browser(page):
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    command = [*MONITOR, endpoint, "--web", "--web-port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            url = process.stdout.readline().decode().split()[-1]
            assert url.startswith("http://127.0.0.1:")
            page.goto(url)
            page.wait_for_selector("#riod-state:has-text('NO DATA')")
            assert PointUse.LANDMARK not in colours_in_scene(page)
            with flying(endpoint) as flight:
                page.wait_for_selector("#riod-state:has-text('TRACKING')")
                page.get_by_text("IMU 200 Hz").wait_for()
                assert page.locator(".uplot canvas").count() == 4
                wait_for(lambda: colours_in_scene(page) >= set(PointUse) - {PointUse.FILTERED})
                flight.health = Health(State.DEGRADED, HOSTILE)
                page.get_by_text("<img src=x onerror=window.owned=1>").wait_for()
                assert page.evaluate("window.owned") is None
            page.wait_for_selector("#riod-state:has-text('STALE')")
        finally:
            process.terminate()
        _, errors = process.communicate()
    assert (process.returncode, errors) == (0, b"")
    page.wait_for_selector("#riod-frozen", state="visible")


def test_the_demo_shows_in_a_real_browser(page):
    command = [sys.executable, "-m", "riod", "demo", "--web", "--duration", "200"]
    command += ["--set", "telemetry.endpoint=tcp://127.0.0.1:*"]
    command = ["env", "--default-signal=INT", *command]  # a background job inherits it ignored
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            page.set_viewport_size({"width": 700, "height": 400})  # it is drawn in software
            page.goto(process.stdout.readline().split()[-1])
            page.wait_for_selector("#riod-state:has-text('TRACKING')")
            page.get_by_text(re.compile(r"[1-9]\d* landmarks")).wait_for()
        finally:
            process.send_signal(signal.SIGINT)
            process.communicate()


@pytest.fixture(scope="module")
def view():
    with closing(Page(offline_feed(), "127.0.0.1", 0)) as view:
        yield view


@settings(max_examples=150)
@given(damaged())
def test_no_message_breaks_the_view(view, frames):
    with suppress(ValueError):
        frames = telemetry.decode(frames)
    if isinstance(frames, telemetry.Message):
        view.add(frames, 0.0)
    view._slow_due_s = 0.0
    view.draw(0.0)
    assert np.isfinite(view._scene._vehicle.position).all()
    assert np.isfinite(view._scene._path.points).all()


def test_absurd_values_are_not_drawn(view):
    for message in filter(None, map(telemetry.decode, ABSURD)):
        view.add(message, 0.0)
        view.draw(0.0)
        assert np.isfinite(view._scene._ellipsoid.scale).all()


def test_the_ellipsoid_is_to_scale_until_it_is_magnified(view):
    pose = _pose_message(estimate(0.0))
    view.add(pose, 0.0)
    for magnify, factor in ((True, 10), (False, 1)):
        view._magnify.value = magnify
        view.draw(0.0)
        assert view._scene._ellipsoid.scale == pytest.approx(factor * scene.ellipsoid(pose)[0])


def test_memory_stops_growing(view):
    def fly(start, stop):
        for second in range(start, stop):
            view.add(_pose_message(estimate(float(second))), second)
            view.add(_scan_message(report(float(second), 120), 500), second)
            if second % 5 == 0:
                view.draw(second)
        gc.collect()
        return sys.getallocatedblocks(), len(
            view._server._websock_server._broadcast_buffer.message_from_id
        )

    blocks, queued = fly(1000, 1700)
    later_blocks, later_queued = fly(1700, 3100)
    assert later_queued == queued
    assert later_blocks - blocks < 1000  # one block kept for each message would be 2800


def test_a_long_path_keeps_its_start_its_newest_part_and_its_jumps():
    track = Track(capacity=64)
    for step in range(5000):
        track.add((step, 100.0 * (step >= 4950), 0), jumped=step == 4950)
    segments = track.segments()
    assert len(segments) < 64
    assert segments[0, 0, 0] == 0
    assert list(segments[-20:, 1, 0]) == list(range(4980, 5000))
    assert (segments[:, 0, 1] == segments[:, 1, 1]).all()


def test_the_ellipsoid_is_three_sigma_of_the_covariance():
    half_axes_m, turn = scene.ellipsoid(_pose_message(estimate(0.0)))
    turn = rotations.matrix_from_quat(rotations.quat_from_matrix(turn))
    assert turn * half_axes_m**2 @ turn.T == pytest.approx(9 * estimate(0.0).covariance[:3, :3])


def test_an_address_that_cannot_be_served_is_named():
    with pytest.raises(InputError, match="--web-port"):
        _check_address("127.0.0.1", 70000)
    with pytest.raises(InputError, match="--web-host"):
        _check_address("127.0.0.1\0", 0)
