import pytest

from benchmarks.mapping.flights import mapped, site_flight


@pytest.fixture(scope="session")
def passage():
    """Out and back: the reports, the truth, and what the mapper made of them."""
    reports, truth = site_flight("passage", 1)
    return reports, truth, mapped(reports)


@pytest.fixture(scope="session")
def passage_map(passage, tmp_path_factory):
    return passage[2].save(tmp_path_factory.mktemp("maps") / "passage.map")


@pytest.fixture(scope="session")
def revisit():
    """From 3.2 m and 21 degrees beside the passage's start."""
    return site_flight("passage", 1, again=True)
