"""What makes a workdir one run's: run.json, and the checks before a run starts or goes on in it."""

import json
import tempfile
import warnings
from pathlib import Path

from ml_collections import ConfigDict

from cqtdiff_jax.atomic import write_text
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import LATER_FIELDS, ModelConfig
from cqtdiff_jax.models.storage.buckets import is_url
from cqtdiff_jax.models.storage.workdir import CHECKPOINTS, RUN_FILE, VERSION, read_run, saved_steps
from cqtdiff_jax.training.config import OPEN_FIELDS, flatten, with_later_fields
from cqtdiff_jax.training.logs import METRICS
from cqtdiff_jax.training.optimizers import is_papers_adam
from cqtdiff_jax.version import RELEASE

# These may change when a run resumes. A change in any other field makes it another run.
_FREE_FIELDS = (
    *("steps", "log_every", "max_skipped_steps", "checkpoint.", "evaluate.", "compute.", "profile."),
    *("data.threads", "data.held_out"),
)


def check_place(workdir: Path) -> None:
    """Refuse a place that holds something else, or where no checkpoint could be finished."""
    if workdir.exists() and not workdir.is_dir():
        raise InputError(f"{workdir} is a file; give a folder as --workdir")
    for name in (CHECKPOINTS, METRICS):
        if (workdir / name).exists() and not (workdir / RUN_FILE).exists():
            raise InputError(f"{workdir} has {name} but no {RUN_FILE}; choose another --workdir")
    if not is_url(workdir):
        check_renames(workdir)


def check_renames(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".trial-", dir=folder, ignore_cleanup_errors=True) as trial:
        write_text(Path(trial, "before", "file"), "")
        try:
            Path(trial, "before").rename(Path(trial, "after"))
        except OSError as error:
            raise InputError(
                f"{folder} cannot rename a folder ({error.strerror}), which finishes a checkpoint; "
                "if it is a mounted bucket, give its gs:// URL as --workdir"
            ) from error


def check_fit(workdir: Path, config: ConfigDict) -> None:
    """Refuse a config that would not continue the run in `workdir`."""

    def fields(values: dict) -> dict:
        model = ModelConfig.from_dict(values["model"]).to_dict(every_field=True)
        del model["hinted"]  # The recipe says it too.
        return flatten(json.loads(json.dumps(values | {"model": model})))

    stored = with_later_fields(ConfigDict(read_run(workdir)["config"], allow_dotted_keys=True))
    before, now = fields(stored.to_dict()), fields(config.to_dict())
    for key in before | now:
        counts = key.startswith(OPEN_FIELDS) or (key in before and key in now)
        if counts and before.get(key) != now.get(key) and not key.startswith(_FREE_FIELDS):
            raise InputError(
                f"the config does not fit {workdir}, which has {key}={before.get(key)!r}, not "
                f"{now.get(key)!r}; change it back, or use a new --workdir with --init-from the old one"
            )


def record_run(workdir: Path, config: ConfigDict, fingerprint: int) -> None:
    if saved_steps(workdir) and read_run(workdir).get("data") != fingerprint:
        warnings.warn("the audio files have changed since this run last trained", stacklevel=2)
    model = ModelConfig.from_dict(config.model.to_dict()).to_dict()
    version = 1 if is_papers_adam(config) and not config.optimizer.schedule else 2
    version = VERSION if any(name in model for name in LATER_FIELDS) else version
    # An earlier release would take a checkpoint of split arrays for damage, and one may still be there.
    version = VERSION if config.compute.shard_state else version
    version = max(version, read_run(workdir)["version"]) if saved_steps(workdir) else version
    values = config.to_dict() | {"model": model}
    text = (
        json.dumps({"version": version, "release": RELEASE, "config": values, "data": fingerprint}, indent=2)
        + "\n"
    )
    if is_url(workdir):
        (workdir / RUN_FILE).write_bytes(text.encode())  # An object appears whole or not at all.
    else:
        write_text(workdir / RUN_FILE, text)
