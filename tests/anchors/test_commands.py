import asyncio
import json

from msgspec.structs import replace

from riod.bench.rig import Rig
from riod.config import load_config
from riod.sim import stated_config
from tests.anchors.support import PAD


def test_sim_replay_and_eval(riod, tmp_path):
    sim, out = tmp_path / "sim", tmp_path / "out"
    riod("sim", "anchors", "--duration", 10, "--out", sim)
    said = riod("replay", sim / "recording.mcap", "-c", sim / "config.toml", "--out", out).stdout
    assert "fixing position and yaw" in said
    assert json.loads((out / "summary.json").read_text())["anchor_problem"] == ""
    assert json.loads(riod("eval", out, sim, "--json").stdout)["rmse_m"] < 0.03

    one = "anchors.positions_m=[[0.23, 0.65, 0.36]]"
    failed = riod("replay", sim / "recording.mcap", "--set", one, "--out", out, code=1)
    assert "one cannot fix position and yaw" in failed.stderr


def test_the_daemon_warns_of_anchors_that_cannot_help(tmp_path):
    anchors = stated_config(PAD).anchors
    config = load_config(overrides=["telemetry.endpoint="])
    config = replace(config, anchors=replace(anchors, positions_m=anchors.positions_m[:2]))
    rig = Rig(replace(PAD, duration_s=60.0), tmp_path, config)

    async def fly():
        async with rig, rig.daemon():
            await rig.until(lambda: "warning: too few anchors" in rig.log, 60)

    asyncio.run(fly())
    assert rig.poses
