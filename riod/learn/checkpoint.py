"""The state of a training after an epoch, as plain arrays: reading it never unpickles."""

from pathlib import Path

import numpy as np
import torch

from riod.errors import InputError
from riod.learn.training import Trainer

FORMAT_VERSION = 1
_MOMENTS = ("step", "exp_avg", "exp_avg_sq")


def save(path: Path, trainer: Trainer, origin: str) -> None:
    """Replace the file in one step. `origin` stands for the settings and the examples."""
    arrays = {}
    for name, weights in trainer.network.named_parameters():
        arrays[name] = weights.detach().numpy()
        for moment, values in trainer.optimiser.state[weights].items():
            arrays[f"{name}/{moment}"] = values.numpy()
    draft = path.with_name(f".{path.name}")
    with draft.open("wb") as file:
        np.savez(file, version=FORMAT_VERSION, origin=origin, epochs=trainer.epochs_done, **arrays)
    draft.replace(path)


def restore(path: Path, trainer: Trainer, origin: str) -> None:
    """Bring a new trainer to where the saved one was."""
    cure = "Delete it to start anew, or give another folder with --out."
    try:
        with np.load(path, allow_pickle=False) as saved:
            if (version := int(saved["version"])) != FORMAT_VERSION:
                raise InputError(
                    f"the checkpoint {path} has format version {version}, and this riod reads "
                    f"version {FORMAT_VERSION}. {cure}"
                )
            if str(saved["origin"]) != origin:
                raise InputError(
                    f"the checkpoint {path} is of a training with other options or flights. "
                    f"Repeat that command to resume it. Otherwise: {cure.lower()}"
                )
            for name, weights in trainer.network.named_parameters():
                weights.data.copy_(torch.from_numpy(saved[name]))
                trainer.optimiser.state[weights] = {
                    moment: torch.from_numpy(saved[f"{name}/{moment}"]) for moment in _MOMENTS
                }
            trainer.epochs_done = int(saved["epochs"])
    except (InputError, OSError):
        raise
    except Exception as error:  # damage surfaces as any error of zipfile, torch or NumPy's parser
        raise InputError(f"the checkpoint {path} is damaged. {cure}") from error
