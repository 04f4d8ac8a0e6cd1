"""Made-up echoes, seen from 1.5 m above the floor."""

import numpy as np
import pytest

from riod import rotations
from riod.config.obstacles import ObstaclesConfig
from riod.estimates import Estimate, PointUse, ScanReport, State
from riod.obstacles import ObstacleMemory
from riod.samples import RadarScan

RATE_HZ = 15
FAR_FLOOR = [(6 * np.cos(a), 6 * np.sin(a), -1.5) for a in np.radians(np.arange(-50, 51, 10))]
NEAR_FLOOR = [(2.0, 0.0, -1.5), (2.5, 1.0, -1.5), (3.0, -1.0, -1.5)]


class Scene:
    def __init__(self, pitch_deg=0.0, flying=True, **settings):
        self.memory, self.time_s = ObstacleMemory(ObstaclesConfig(**settings)), 0.0
        self.position_m, self.rpy_deg, self.resets = np.zeros(3), (0, 0, 0), 0
        self.mounting = np.c_[rotations.matrix_from_rpy(np.radians([0, pitch_deg, 0])), [0, 0, 0]]
        if flying:
            self.position_m = (0, 0, -1.35)
            self.see([], 1 / RATE_HZ).position_m = (0, 0, 0)

    @property
    def pose(self):
        turn = rotations.quat_from_matrix(rotations.matrix_from_rpy(np.radians(self.rpy_deg)))
        rest = (np.zeros(3), np.zeros(3), np.eye(9), State.TRACKING, self.resets)
        return Estimate(self.time_s, np.array(self.position_m, float), turn, *rest)

    def see(self, points_m, seconds=1.0, snr_db=12.0, use=PointUse.DOPPLER):
        world_m = np.array(points_m, float).reshape(-1, 3)
        rows, uses = np.zeros((len(world_m), 5), np.float32), np.full(len(world_m), use, np.uint8)
        rows[:, 4] = snr_db
        for _ in range(round(seconds * RATE_HZ)):
            self.time_s += 1 / RATE_HZ
            found = (RadarScan(self.time_s, rows), uses, world_m, world_m[:0], world_m[:0])
            self.memory.add(ScanReport(self.time_s, *found, {}, 0, 0.0, self.pose, self.mounting))
        return self

    @property
    def ring(self):
        return self.memory.ring(self.pose).distances_m

    @property
    def occupied(self):
        return np.flatnonzero(np.isfinite(self.ring)).tolist()


def test_sectors_run_clockwise_and_stay_level_as_the_vehicle_moves_on():
    scene = Scene().see([(3, -3, 0)])
    assert (scene.occupied, scene.ring[9]) == ([9], pytest.approx(18**0.5))
    scene.position_m, scene.rpy_deg = (3, 1, 0), (20, -15, 180)
    assert (scene.occupied, scene.ring[54]) == ([54], pytest.approx(4))


def test_only_directions_that_echoes_came_along_are_free_and_not_for_long():
    scene = Scene().see(FAR_FLOOR)
    assert np.isinf(scene.ring[np.arange(-10, 11)]).all()
    assert np.isnan(scene.ring[12:61]).all()
    assert np.isnan(scene.see([], 2).ring).all()
    assert np.isnan(Scene().see(NEAR_FLOOR).ring).all()
    assert np.isnan(Scene().see(FAR_FLOOR, use=PointUse.OUTLIER).ring).all()


def test_a_radar_that_looks_down_calls_nothing_free():
    assert np.isnan(Scene(pitch_deg=47).see(FAR_FLOOR).ring).all()


def test_floor_ceiling_airframe_and_ghosts_are_no_obstacles():
    assert not Scene().see([*NEAR_FLOOR, (2, 0, 1), (2, 1, -0.5), (0.3, 0.2, 0)]).occupied
    assert not Scene().see([(1, 0, 0)], use=PointUse.AIRFRAME).occupied
    assert not Scene(flying=False).see([(x, y, -0.15) for x, y, _ in NEAR_FLOOR]).occupied
    scene, rng = Scene(), np.random.default_rng(0)
    for _ in range(60):
        assert not scene.see(rng.uniform((1, -4, -0.2), (5, 4, 0.2), (2, 3)), 1 / RATE_HZ).occupied


def test_a_lone_obstacle_is_not_taken_for_the_floor():
    assert 0 in Scene().see([(3, 0, -0.1)], 20).occupied


def test_the_layer_is_as_high_as_the_config_says():
    assert Scene(half_height_m=0.6).see([*NEAR_FLOOR, (4, 0, -0.5)]).occupied == [0]


def test_one_strong_level_echo_is_a_wall_that_ends_at_a_door():
    scene = Scene().see([(2, 0, 0)], snr_db=30)
    sectors = np.arange(-9, 10)
    assert scene.ring[sectors] == pytest.approx(2 / np.cos(np.radians(5 * sectors)), abs=0.01)
    scene.see([(2, 0, 0), *((6, y, -1.5) for y in (2.1, 2.7, 3.3, 3.9))], 2, snr_db=30)
    assert np.isinf(scene.ring[-5])
    assert np.isfinite(scene.ring[np.arange(-3, 10)]).all()


def test_a_mirror_image_opens_no_door():
    chair, image = (1.5, 1.8, -1), (4.5, 1.8, -1)
    for strong, is_wall in (([(3, 0, 0), chair], True), ([(3, 0, 0)], False)):
        scene = Scene().see(strong, snr_db=30)
        scene.see([*strong, image], 6, snr_db=[30] * len(strong) + [15])
        assert np.isfinite(scene.ring[np.arange(-8, 0)]).all() == is_wall


@pytest.mark.parametrize("normal_deg", [0, 25, -40])
def test_weak_echoes_that_never_recur_make_a_rough_wall(normal_deg):
    scene, rng = Scene(), np.random.default_rng(0)
    turn = rotations.exp(np.radians([0, 0, normal_deg]))
    for _ in range(2 * RATE_HZ):
        grains_m = rng.uniform((2.95, -3, -0.3), (3.05, 3, 1), (2, 3)) @ turn.T
        scene.see([*grains_m, *NEAR_FLOOR[:1]], 1 / RATE_HZ, snr_db=11)
    sectors = np.arange(-4, 5)
    found_m = scene.ring[sectors - normal_deg // 5]
    assert found_m == pytest.approx(3 / np.cos(np.radians(5 * sectors)), abs=0.15)


def test_a_post_that_the_vehicle_passes_is_no_wall():
    scene = Scene()
    for step in range(3 * RATE_HZ):
        scene.position_m = (step / RATE_HZ, 0, 0)
        scene.see([(4, 2, 0)], 1 / RATE_HZ, snr_db=30)
    assert 1 <= len(scene.occupied) <= 2


def test_a_smooth_wall_ends_where_it_returns_nothing_though_nothing_is_seen_beyond():
    scene = Scene().see([(3, 0, 0)], snr_db=30)
    scene.position_m = (0, 2, 0)
    assert scene.ring[0] == pytest.approx(3)
    assert np.isnan(scene.see([]).ring[0])
    assert scene.ring[5] == pytest.approx(3 / np.cos(np.radians(25)))


def test_a_wall_is_kept_out_of_view_and_dropped_if_it_is_missed_in_view():
    scene = Scene().see([(2, 0, 0)], 2, snr_db=30)
    scene.rpy_deg = (0, 0, 90)
    assert scene.see([], 4).ring[18] == pytest.approx(2)
    scene.rpy_deg = (0, 0, 0)
    assert not scene.see([], 4).occupied


def test_a_person_is_an_obstacle_and_is_soon_forgotten():
    scene = Scene().see(NEAR_FLOOR)
    for step in range(15):
        scene.see([(3 - step / RATE_HZ, 0, -0.5)], 1 / RATE_HZ, use=PointUse.OUTLIER)
    assert scene.ring[0] == pytest.approx(2.07, abs=0.1)
    scene.rpy_deg = (0, 0, 180)
    assert not scene.see([], 1).occupied


def test_a_jump_of_the_odometry_empties_the_memory():
    scene = Scene().see([(3, -3, 0), *FAR_FLOOR])
    scene.resets = 1
    assert np.isnan(scene.ring).all()


def test_a_flood_of_points_is_counted_and_does_not_displace_a_wall():
    scene, rng = Scene().see([(3, -3, 0)]), np.random.default_rng(0)
    flood_m = np.vstack([rng.uniform((-6, -6, 1), (0, 6, 3), (1000, 3)), [[np.nan, np.inf, 0]]])
    assert scene.see(flood_m, 1 / RATE_HZ, snr_db=np.nan).occupied == [9]
    assert scene.memory.counters["reflectors_memory_full"] > 0
