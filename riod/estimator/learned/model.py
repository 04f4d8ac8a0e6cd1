"""A trained network in its ONNX file, run on one thread."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from riod._fast.radar import assign
from riod.errors import InputError, require
from riod.estimator.learned.inputs import Column, Table

SHIPPED = Path(__file__).with_name("matcher.onnx")
FORMAT_VERSION = 1
VERSION_KEY = "riod.format_version"
ACCEPTANCE_KEY = "riod.acceptance"
INPUTS = ("tracks", "points")
OUTPUT = "chances"

_MAX_FILE_BYTES = 64 << 20
_CURE = "Set estimator.model to a file from 'riod train', or to \"\" for the shipped model."


class Model:
    """ONNX holds weights and a graph of fixed operators: loading it runs no code of the file's."""

    def __init__(self, path: Path = SHIPPED) -> None:
        runtime = require("onnxruntime", "learned")
        content = _read(path)
        options = runtime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.enable_mem_pattern = False  # it would keep a plan for every pair of sizes
        options.log_severity_level = 4  # failures are raised too
        try:
            self._session = runtime.InferenceSession(
                content, options, ["CPUExecutionProvider"], enable_fallback=False
            )
            stated = self._session.get_modelmeta().custom_metadata_map
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise InputError(
                f"the model {path} is not an ONNX file that onnxruntime {runtime.__version__} "
                f"can load. {_CURE}"
            ) from error

        if VERSION_KEY not in stated:
            raise InputError(f"the model {path} is not a riod matcher. {_CURE}")
        if stated[VERSION_KEY] != str(FORMAT_VERSION):
            raise InputError(
                f"the model {path} has format version {stated[VERSION_KEY][:20]!r}, and this riod "
                f"reads version {FORMAT_VERSION}. Update riod, or train the model again."
            )
        try:
            self.acceptance = float(stated[ACCEPTANCE_KEY])
            """The chance that a match must exceed."""
            self._try_out()
        except Exception as error:
            raise InputError(f"the model {path} is damaged: it fails a trial. {_CURE}") from error

    def chances(self, tracks: Table, points: Table) -> Table:
        """For each track, the chance that it has no match, then that of each point."""
        inputs = dict(zip(INPUTS, (tracks, points), strict=True))
        chances: Table = self._session.run([OUTPUT], inputs)[0]
        return chances

    def match(self, tracks: Table, points: Table) -> NDArray[np.intc]:
        """For each track its point, or -1."""
        if not (len(tracks) and len(points)):
            return np.full(len(tracks), -1, np.intc)
        return choose(self.chances(tracks, points), self.acceptance)

    def _try_out(self) -> None:
        rows = np.ones((5, Column.COUNT), np.float32)
        chances = self.chances(rows[:2], rows[2:])
        sound = chances.shape == (2, 4) and np.allclose(chances.sum(axis=1), 1, atol=1e-3)
        if not (sound and 0 < self.acceptance < 1):
            raise ValueError("its results are not chances")


def choose(chances: Table, acceptance: float) -> NDArray[np.intc]:
    """The assignment that expects the most right matches, of those above the threshold."""
    return assign(acceptance - chances[:, 1:])


def _read(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"the model {path} is not a file. {_CURE}")
        if path.stat().st_size > _MAX_FILE_BYTES:
            raise InputError(f"the model {path} is too large to be a matcher. {_CURE}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}. {_CURE}") from error
