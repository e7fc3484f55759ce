"""Run Lightning's trainer on a module."""

import logging
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfold.compat.resume import upgrade_state
from unfold.errors import InputError, first_line, require
from unfold.evaluation.workers import check_device
from unfold.io.training_state import STATE
from unfold.support.targets import instantiate, is_target
from unfold.training.board import Board
from unfold.training.checkpointing import BEST, Checkpointing, SafetensorsIO, is_finished, stored_record
from unfold.training.module import DetectorModule

log = logging.getLogger(__name__)

PYTHON_CALL = "unfold.train"  # what a checkpoint records in place of a command line
TERMINATED = 128 + signal.SIGTERM
# An epoch ends with a validation, and the sanity check validates the starting weights.
EPOCHS: dict[str, Any] = dict.fromkeys(("max_epochs", "limit_train_batches", "limit_val_batches", "val_check_interval"))
EPOCHS |= {"check_val_every_n_epoch": 1, "num_sanity_val_steps": 1, "reload_dataloaders_every_n_epochs": 1}
NOT_FOR_US = (  # Lightning's warnings
    "LeafSpec|logging interval|find_unused_parameters|`srun`|many workers|in eval mode|before the epoch ended|"
    "sync_dist|used to create the checkpoint|before `optimizer.step|metric validation/score which|SWA is currently|"
    "exists and is not empty"
)


def fit(module: DetectorModule, saving: Checkpointing, stage: Mapping[str, Any], reference: str | None) -> bool:
    """Train from the folder's saved state to the schedule's last step, and say whether this is the first rank."""
    tasks, folder, schedule = _launched_tasks(), saving.folder, module.schedule
    options = {key: _built(f"trainer.{key}", value) for key, value in stage["trainer"].items()}
    listeners, loggers = (_built(key, list(stage[key])) for key in ("callbacks", "loggers"))
    for key, listed, kind in (("callbacks", listeners, Callback), ("loggers", loggers, Logger)):
        require(all(isinstance(each, kind) for each in listed), f"{key} must be a list of Lightning's {kind.__name__}s")
    if tasks and "LOCAL_RANK" not in os.environ:  # Lightning refuses `srun -n` without it
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(tasks // int(os.environ.get("SLURM_NNODES", 1))))
    precision = str(options.get("precision", ""))
    require(
        precision not in ("16-true", "bf16-true"),
        f"trainer.precision={precision} rounds every update away: use bf16-mixed, 32-true or 64-true",
    )
    if options["accelerator"] == "mps" or (
        options["accelerator"] in ("gpu", "auto") and torch.backends.mps.is_available()
    ):
        check_device("mps")
    options["strategy"] = _strategy(options, tasks > 0, saving.record["command"] == PYTHON_CALL)
    board = Board(reference, saving.record["config"], prints=options["enable_progress_bar"] and not _interactive())
    options["enable_progress_bar"] &= _interactive()
    own_bar = any(isinstance(each, ProgressBar) for each in listeners)
    bar = [TQDMProgressBar()] if options["enable_progress_bar"] and not own_bar else []
    options["enable_progress_bar"] |= own_bar
    for key in options.keys() & EPOCHS.keys():
        log.warning("trainer.%s has no effect: trainer.max_steps and validation.every set the epochs", key)
    options |= EPOCHS | {"max_epochs": -(-schedule.steps // schedule.every)}

    with _contained():
        try:
            trainer = Trainer(
                logger=[TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False), *loggers],
                callbacks=[*listeners, *_built("callbacks", stage["timers"]), *bar, board, saving],
                plugins=[SafetensorsIO(), *([] if tasks else [LightningEnvironment()])],
                default_root_dir=folder,
                enable_model_summary=False,
                use_distributed_sampler=False,
                **options,
            )
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise InputError(f"trainer: {first_line(error)}") from error
        _check_world(trainer, tasks)
        resumes = trainer.is_global_zero and (folder / STATE).exists()
        finished = resumes and is_finished(stored_record(folder), schedule.steps)
        if resumes and not finished:
            upgrade_state(folder / STATE, folder / BEST, module, listeners)
        if tasks:  # only the first rank has to see the folder
            trainer.strategy.setup_environment()
            resumes, finished = trainer.strategy.broadcast((resumes, finished))
        try:
            if not finished:
                trainer.fit(module, ckpt_path=folder / STATE if resumes else None)
        except SIGTERMException:  # with which Lightning would exit as if the run had finished
            raise SystemExit(TERMINATED) from None
    spawned, timed = not tasks and trainer.num_devices > 1, "max_time" in options or stage["timers"]
    if spawned and not timed and not is_finished(stored_record(folder), schedule.steps):
        raise SystemExit(TERMINATED)  # the signal reached the ranks alone
    return trainer.is_global_zero


def _built(title: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_built(title, each) for each in value]
    return instantiate(title, value) if is_target(value) else value


def _interactive() -> bool:
    return sys.stdout.isatty() or "ipykernel" in sys.modules


def _launched_tasks() -> int:
    """How many ranks `torchrun` or `srun` started, or 0 if this process is alone."""
    if "LOCAL_RANK" in os.environ:
        return int(os.environ.get("WORLD_SIZE", 1))
    in_batch_script = (
        "SLURM_JOB_ID" in os.environ and "SLURMD_NODENAME" in os.environ and "SLURM_STEP_ID" not in os.environ
    )
    tasks = int(os.environ.get("SLURM_NTASKS", 1))
    return tasks if tasks > 1 and not in_batch_script else 0


def _check_world(trainer: Trainer, tasks: int) -> None:
    nodes = (
        int(os.environ.get("SLURM_NNODES", trainer.num_nodes)) if "LOCAL_RANK" not in os.environ else trainer.num_nodes
    )
    require(
        not tasks or (trainer.num_devices * trainer.num_nodes, trainer.num_nodes) == (tasks, nodes),
        f"{tasks} tasks were started, but trainer.devices={trainer.num_devices} on {trainer.num_nodes} node(s): "
        f"set trainer.devices={max(tasks // nodes, 1)} +trainer.num_nodes={nodes}",
    )


def _strategy(options: Mapping[str, Any], launched: bool, from_python: bool) -> str:
    """Lightning's usual launcher would run the whole command line again, sweep and all, in each process."""
    strategy = options["strategy"]
    if strategy == "ddp" or (strategy == "auto" and (options["devices"] != 1 or options.get("num_nodes", 1) > 1)):
        # A spawned process cannot import the classes of a notebook, and would run a script's body again.
        fork = from_python and sys.platform == "linux" and not torch.cuda.is_initialized()
        strategy = "ddp" if launched else "ddp_fork" if fork else "ddp_spawn"
    if strategy == "ddp_fork":
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    return f"{strategy}_find_unused_parameters_true" if strategy in ("ddp", "ddp_spawn", "ddp_fork") else strategy


@contextmanager
def _contained() -> Iterator[None]:
    """Leave the caller's random state, warnings and processes as they were, and keep Lightning's notes quiet."""
    method, others = multiprocessing.get_start_method(allow_none=True), multiprocessing.active_children()
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with warnings.catch_warnings(), torch.random.fork_rng(gpus):
        warnings.filterwarnings("ignore", f".*({NOT_FOR_US}).*")
        if str(method).startswith("loky"):
            multiprocessing.set_start_method("spawn", force=True)  # a spawned rank has never heard of joblib's own
        try:
            yield
        finally:
            multiprocessing.set_start_method(method, force=True)
            for rank in set(multiprocessing.active_children()) - set(others):
                rank.kill()
