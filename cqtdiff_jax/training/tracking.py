"""Weights & Biases, as a callback of `train`. It needs the extra `wandb`."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import Model
from cqtdiff_jax.training import hosts
from cqtdiff_jax.training.logs import scalars
from cqtdiff_jax.training.reports import Callback


@contextlib.contextmanager
def weights_and_biases(
    project: str, config: ConfigDict, workdir: str | os.PathLike[str]
) -> Iterator[Callback]:
    """A callback that logs a run's figures to this project, from the first host.

    Each start or resume is a run of its own, in a group that is named after the workdir. The service's own
    variables, such as WANDB_MODE and WANDB_ENTITY, apply.
    """
    with hosts.failing_together():
        run = _start(project, config, os.fspath(workdir)) if hosts.is_first() else None

    def log(step: int, figures: dict[str, Any], model: Model) -> None:
        if run is not None:
            run.log(scalars(figures), step=step, commit=True)

    with run or contextlib.nullcontext():
        yield log


def _start(project: str, config: ConfigDict, workdir: str) -> Any:
    try:
        import wandb
    except ImportError as error:
        raise InputError("Weights & Biases is not installed; pip install 'cqtdiff-jax[wandb]'") from error
    try:
        return wandb.init(project=project, group=os.path.normpath(workdir)[-128:], config=config.to_dict())
    except wandb.Error as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"Weights & Biases did not start ({cause}); run `wandb login`, or set WANDB_MODE=offline"
        ) from error
