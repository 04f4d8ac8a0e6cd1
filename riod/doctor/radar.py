"""Checks of the chirp profile and the radar."""

import itertools
import statistics
from collections.abc import Sequence

from riod.doctor.check import Check, judged, skipped
from riod.drivers.radar import advice
from riod.drivers.radar.driver import RadarDriver
from riod.drivers.radar.limits import Finding, check_firmware, check_profile, interference
from riod.drivers.radar.profile import ChirpProfile
from riod.samples import RadarScan

LINK_CHECKS = ("radar ports", "radar firmware")
STREAM_CHECKS = ("radar stream", "point count", "UART budget")
USELESS_POINTS = 4
"""Three points give a velocity, and nothing to check it with."""
MAX_LOST_SHARE = 0.1


def check_chirp_profile(profile: ChirpProfile) -> Check:
    found = (
        f"{profile.name}: {profile.rate_hz:.3g} Hz, up to {profile.range_max_m:.1f} m "
        f"and {profile.doppler_max_mps:.1f} m/s"
    )
    return _from_findings("chirp profile", found, check_profile(profile))


def check_interference(profiles: Sequence[ChirpProfile]) -> Check:
    """Whether several radars keep out of each other's way."""
    findings = [
        finding._replace(text=f"radars {one} and {other} {finding.text}")
        for (one, first), (other, second) in itertools.combinations(enumerate(profiles, 1), 2)
        if (finding := interference(first, second))
    ]
    sweeps = (f"{p.sweep_hz[0] / 1e9:.2f} to {p.sweep_hz[1] / 1e9:.2f}" for p in profiles)
    return _from_findings("interference", f"the sweeps are {', '.join(sweeps)} GHz", findings)


def check_radar_link(driver: RadarDriver) -> list[Check]:
    """Whether the radar was found, and whether it took the profile."""
    ports, firmware = LINK_CHECKS
    if driver.firmware is None or driver.ports is None:
        failed = judged(ports, "no radar answers", [driver.problem])
        return [failed, *skipped("needs the radar", firmware)]
    findings = check_firmware(driver.profile, driver.firmware)
    if not driver.counters["configurations"]:
        findings = [Finding("error", driver.problem), *(f for f in findings if f.level != "error")]
    return [
        judged(ports, f"commands on {driver.ports.cli}, data on {driver.ports.data}"),
        _from_findings(firmware, str(driver.firmware), findings),
    ]


def check_radar_stream(driver: RadarDriver, scans: Sequence[RadarScan]) -> list[Check]:
    """The link's health since the start, and the points of `scans`."""
    stream, points, budget = STREAM_CHECKS
    if not driver.counters["configurations"]:
        return skipped("needs the radar", *STREAM_CHECKS)
    if driver.problem or not scans:
        cure = driver.problem or "the radar has only just started. Check its cable, and try again."
        return [judged(stream, "no scans arrive", [cure]), *skipped("needs scans", points, budget)]
    counts = [len(scan.points) for scan in scans]
    return [
        _check_flow(stream, driver),
        _check_points(points, driver.profile, counts),
        _check_budget(budget, driver.profile, max(counts)),
    ]


def _check_flow(name: str, driver: RadarDriver) -> Check:
    counters, noticed = driver.counters, driver.warnings
    lost, total = counters["frames_missing"], counters["frames_missing"] + counters["scans"]
    failures = [text for text in noticed if text == advice.NO_ELEVATION]
    warnings = [text for text in noticed if text == advice.BURSTS]
    if counters["configurations"] > 1:
        failures.append(
            "the radar dropped out during the check. Secure its cables, and check that its "
            "supply gives 2.5 A."
        )
    if lost:
        (failures if lost > MAX_LOST_SHARE * total else warnings).append(
            "frames are lost or damaged on their way. Use a shorter or better USB cable."
        )
    found = (
        f"{driver.rate_hz:.1f} Hz, {lost} of {total} frames lost, {driver.latency_s * 1e3:.0f} ms "
        f"old on arrival, held up by at most {driver.delay_spread_s * 1e3:.0f} ms"
    )
    return judged(name, found, failures, warnings)


def _check_points(name: str, profile: ChirpProfile, counts: list[int]) -> Check:
    median = statistics.median_low(counts)
    found = f"median {median} a scan, from {min(counts)} to {max(counts)}"
    cure = [advice.few_points(profile, any(counts))] if median < advice.FEW_POINTS else []
    return judged(name, found, cure) if median < USELESS_POINTS else judged(name, found, (), cure)


def _check_budget(name: str, profile: ChirpProfile, most: int) -> Check:
    found = f"the fullest frame had {most} points, and there is time for {profile.max_points}"
    near = most > advice.FULL_SHARE * profile.max_points
    return judged(name, found, [advice.NEAR_BUDGET] if near else [])


def _from_findings(name: str, found: str, findings: list[Finding]) -> Check:
    errors = (text for level, text in findings if level == "error")
    return judged(name, found, errors, (text for level, text in findings if level == "warning"))
