"""The two programs that are compared."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from typing import NamedTuple

RELEASE = "e5e0e16"  # 0.2.0
ROOT = Path(__file__).resolve().parents[2]


class Side(NamedTuple):
    source: Path
    python: Path


def run(*command: object, **options) -> str:
    """The command's output. If it fails, so does the benchmark, with that output."""
    words = list(map(str, command))
    result = subprocess.run(words, capture_output=True, text=True, **options)
    if result.returncode:
        sys.exit(f"{result.stdout[-2000:]}{result.stderr[-4000:]}Failed: {' '.join(words)}")
    return result.stdout


def checkout() -> Side:
    return Side(ROOT, Path(sys.executable))


def release(folder: Path | None) -> Side:
    """The one in `folder`, or else one that is built once and runs on this Python's libraries."""
    source = (folder or ROOT / "build" / RELEASE).resolve()
    side = Side(source, source / ".venv/bin/python")
    if folder:
        if not side.python.exists():
            sys.exit(f"There is no {side.python}. Run 'make install' in {folder}.")
    elif not (source / "built").exists():
        print(f"Building {RELEASE} in {source}, which takes some minutes", file=sys.stderr)
        shutil.rmtree(source, ignore_errors=True)
        source.mkdir(parents=True)
        run("git", "-C", ROOT, "archive", RELEASE, "--output", source / "source.tar")
        run("tar", "-xf", "source.tar", cwd=source)
        run(sys.executable, "setup.py", "build", "--build-lib", "lib", cwd=source)
        venv.create(source / ".venv", symlinks=True)
        # A folder that is added like this lends its libraries, but not its editable riod.
        folders = [source / "lib", *(path for path in sys.path if path.endswith("-packages"))]
        site = sysconfig.get_path("purelib", "venv", {"base": source / ".venv"})
        Path(site, "release.pth").write_text("".join(f"{path}\n" for path in folders))
        (source / "built").touch()
    return side
