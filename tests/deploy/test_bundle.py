"""A wrong bundle is refused before any change. benchmarks/aarch64.sh installs a good one."""

import hashlib
import shutil
import subprocess
from pathlib import Path

import pytest

INSTALLER = Path(__file__).resolve().parents[2] / "deploy/install.sh"
WHEEL = "wheels/riod-0.1.0-cp30-cp30-linux_aarch64.whl"  # for no Python that runs riod

pytestmark = pytest.mark.skipif(not shutil.which("dpkg"), reason="the installer needs Debian")


@pytest.fixture
def bundle(tmp_path):
    folder = tmp_path / "my bundle"
    (folder / "wheels").mkdir(parents=True)
    (folder / WHEEL).write_bytes(content := bytes(range(256)) * 400)
    (folder / "SHA256SUMS").write_text(f"{hashlib.sha256(content).hexdigest()}  ./{WHEEL}\n")
    return folder


def refusal(*args):
    result = subprocess.run([INSTALLER, "--extras=", *args], capture_output=True, text=True)
    assert result.returncode == 2, result.stderr
    return result.stderr.splitlines()[-1]


def packed(folder):
    return Path(shutil.make_archive(folder, "tar", folder.parent, folder.name))


def test_a_missing_or_foreign_bundle_is_named(tmp_path):
    assert "there is no bundle" in refusal("--from", tmp_path / "absent.tar")
    assert "is no bundle of riod" in refusal("--from", tmp_path)
    assert "--from needs a value" in refusal("--from")


def test_a_copy_that_is_cut_short_or_damaged_is_named(bundle):
    archive = packed(bundle)
    archive.write_bytes(archive.read_bytes()[:50_000])
    assert "cannot unpack" in refusal("--from", archive)
    (bundle / WHEEL).write_bytes(b"other")
    assert "is damaged" in refusal("--from", bundle)


def test_a_whole_bundle_that_does_not_fit_is_named(bundle):
    assert "Debian 12 and 13 on arm64" in refusal("--from", bundle)
    assert "Debian 12 and 13 on arm64" in refusal(f"--from={packed(bundle)}")
    assert "every extra but 'train'" in refusal("--from", bundle, "--extras", "bags,train")
