"""Makes walk.png: the web view of a recording, as it stands some seconds in.

Run `python -m docs.images.walk ../shared/data/walk/walk.bag ../shared/data/walk/walk.toml`.
The replay goes through the real publisher and page, on the recording's clock.
"""

import argparse
import io
import threading
from contextlib import closing
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from riod.config import load_config
from riod.config.telemetry import TelemetryConfig
from riod.daemon.publisher import Publisher
from riod.ground.feed import Feed
from riod.ground.subscriber import Subscriber
from riod.ground.web.page import Page
from riod.recording import open_recording
from riod.replay.run import replay
from riod.samples import ImuSample
from tests.ground.browser import launch

UNTIL_S = 32.0
CAMERA = "initialCameraPosition=-0.6,-4.2,5.4&initialCameraLookAt=1.0,-0.6,0&initialCameraUp=0,0,1"


def play(steps, publisher, subscriber, view, clock):
    imu_samples = scans = poses = 0
    for step in steps:
        if (now_s := step.time_s - steps[0].time_s) > UNTIL_S:
            return
        clock[0] = now_s
        imu_samples += sum(isinstance(sample, ImuSample) for sample in step.samples)
        for _, report in step.reports:
            scans += 1
            publisher.scan(report)
        if step.estimate:
            poses += 1
            publisher.pose(step.estimate)
        imu, radar, pose = (count / max(now_s, 1) for count in (imu_samples, scans, poses))
        publisher.status(
            step.time_s, step.health, imu_rate_hz=imu, radar_rate_hz=radar, pose_rate_hz=pose
        )
        for message in subscriber.receive(0.1):
            view.add(message, now_s)


def photograph(view, now_s):
    stop = threading.Event()

    def hold():  # a page that gets no updates marks itself stale
        while not stop.wait(0.2):
            view.draw(now_s)

    threading.Thread(target=hold, daemon=True).start()
    with sync_playwright() as playwright:
        page = launch(playwright).new_page(viewport={"width": 1200, "height": 700})
        page.set_default_timeout(120_000)
        page.goto(f"http://127.0.0.1:{view.port}/?{CAMERA}")
        page.add_style_tag(content=".mantine-Notification-root { display: none !important }")
        page.wait_for_selector("#riod-state")
        page.wait_for_timeout(15_000)
        picture = page.screenshot()
    stop.set()
    return Image.open(io.BytesIO(picture)).convert("RGB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("config", type=Path)
    args = parser.parse_args()
    config, steps, clock = load_config(args.config), [], [0.0]
    replay(open_recording(args.recording, config), config, on_steps=steps.extend)
    with (
        closing(Publisher(TelemetryConfig("tcp://127.0.0.1:*"), lambda: clock[0])) as publisher,
        Subscriber(publisher.endpoint) as subscriber,
        closing(Page(Feed(subscriber), "127.0.0.1", 0)) as view,
    ):
        play(steps, publisher, subscriber, view, clock)
        picture = photograph(view, clock[0])
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(Path(__file__).with_suffix(".png"), optimize=True)
