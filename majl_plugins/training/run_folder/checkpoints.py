"""A SpeechBrain checkpointer that a kill at any moment leaves usable."""

import os
import shutil
import warnings
from pathlib import Path
from typing import Any

import torch
from speechbrain.utils.checkpoints import Checkpointer

from majl_plugins.core.errors import MajlError
from majl_plugins.nn.devices import explaining_memory, general_memory_advice
from majl_plugins.storage.record import record_ahead, remove_written
from majl_plugins.storage.versions import check_version
from majl_plugins.training import distributed
from majl_plugins.training.run_folder.folder import CHECKPOINT

# Version 2 added the progress's curve, which starts empty when a version 1 checkpoint is loaded.
# Version 3 added the record that dwhs_plus keeps of its estimator.
FORMAT_VERSION = 3


class AtomicCheckpointer(Checkpointer):
    """Keeps the newest checkpoint only, and gives it its final name once it is complete."""

    checkpoints_dir: Path

    def add_state(self, name: str, holder: Any, *, optional: bool = False) -> None:
        """Save and restore anything that has `state_dict` and `load_state_dict`."""
        self.add_recoverable(name, holder, _load_state, _save_state, optional)

    def save_latest(self, name: str) -> None:
        """Replace the stored checkpoint. Every process must call this."""
        home = self.checkpoints_dir
        staging = home / ".partial-checkpoint"
        distributed.on_main(lambda: shutil.rmtree(staging, ignore_errors=True))
        self.checkpoints_dir = staging
        try:
            saved = self.save_checkpoint({"format_version": FORMAT_VERSION}, name=name, verbosity=0)
        except (OSError, RuntimeError) as error:
            raise MajlError(f"{home}: the checkpoint cannot be written: {error}") from error
        finally:
            self.checkpoints_dir = home
        distributed.on_main(lambda: _publish(saved.path, home))

    def recover_if_possible(self) -> None:
        """Load the newest checkpoint, if there is one."""
        found = sorted(path.parent for path in self.checkpoints_dir.glob(f"{CHECKPOINT}/*.ckpt"))
        if not found:
            return
        try:
            checkpoint = self.find_checkpoint(ckpt_predicate=lambda item: item.path == found[-1])
            check_version(found[-1], checkpoint.meta.get("format_version"), FORMAT_VERSION)
            with warnings.catch_warnings(), explaining_memory(general_memory_advice):
                warnings.filterwarnings("ignore", ".*marked as optional")
                self.load_checkpoint(checkpoint)
        except MajlError:
            raise
        except Exception as error:
            raise MajlError(
                f"{found[-1]}: a damaged checkpoint ({type(error).__name__}). "
                "Delete it to start this stage again."
            ) from error


def _publish(saved: Path, home: Path) -> None:
    for file in saved.iterdir():
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())
    run = home.parent.parent
    place = home.relative_to(run).as_posix()
    older = [file.relative_to(run).as_posix() for file in home.glob(f"{CHECKPOINT}/*")]
    record_ahead(run, {f"{place}/{saved.name}/{file.name}": file for file in saved.iterdir()})
    saved.rename(home / saved.name)
    # Only the newest is ever loaded, so a half-deleted one does no harm.
    remove_written(run, older)
    saved.parent.rmdir()


def _save_state(holder: Any, path: Path) -> None:
    if distributed.rank() == 0:
        torch.save(holder.state_dict(), path)


def _load_state(holder: Any, path: Path, end_of_epoch: bool) -> None:
    holder.load_state_dict(torch.load(path, map_location="cpu", weights_only=True))
