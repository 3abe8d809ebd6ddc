"""What MLflow lists beside runs: data sets, logged models and the model registry."""

from p300lit.tracking.runs import Experiment, RunRef

# isort: split
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mlflow.entities import Dataset, DatasetInput, InputTag, LoggedModelOutput
from mlflow.exceptions import MlflowException

from p300lit.errors import UserError, listing
from p300lit.tracking.shared_code import sharing_code

_INHERITED = ("model", "kind", "subject", "calibration")


def log_data(experiment: Experiment, run: RunRef, name: str, key: str, files: Sequence[str], context: str) -> None:
    """The data set's digest is the fingerprint of its content."""
    source, profile = json.dumps({"uri": listing(files, 20)}), json.dumps({"files": len(files)})
    data = DatasetInput(
        Dataset(name[:400], key, "local", source, profile=profile), [InputTag("mlflow.data.context", context)]
    )
    with experiment.workspace.lock("datasets"):  # two first uses at once would both create it
        experiment.write(run, lambda: experiment.client.log_inputs(run.id, [data]))


def _model_of(experiment: Experiment, run: RunRef) -> Any:
    found = experiment.client.search_logged_models([experiment.id], f"source_run_id = '{run.id}'")
    return next((model for model in found if "stage" in model.tags), None)


def log_model(experiment: Experiment, run: RunRef, folder: Path, stage: str) -> str | None:
    """The id of the run's one logged model, which gets the folder's files. None if a user deleted either."""
    client = experiment.client

    def attempt() -> str | None:
        held = client.get_run(run.id)
        if held.outputs:
            outputs = [output.model_id for output in held.outputs.model_outputs]
        else:
            outputs = []
        model = _model_of(experiment, run)
        if not model:
            if outputs and not experiment.rebuild:
                return None
            name = re.sub(r"""[/:.%"']""", " ", held.info.run_name)[:400]
            tags = {key: held.data.tags[key] for key in _INHERITED if key in held.data.tags} | {"stage": stage}
            model = client.create_logged_model(experiment.id, name, run.id, tags, held.data.params, "decoder")
        elif model.tags["stage"] != stage:
            client.set_logged_model_tags(model.model_id, {"stage": stage})
        with sharing_code(experiment.workspace, folder, model.artifact_location):
            client.log_model_artifacts(model.model_id, str(folder))
        client.finalize_logged_model(model.model_id, "READY")
        if model.model_id not in outputs:
            client.log_outputs(run.id, [LoggedModelOutput(model.model_id, 0)])
        return model.model_id

    return experiment.write_artifacts(run, attempt)


def mark_former_winners(experiment: Experiment, runs: Sequence[RunRef]) -> None:
    """The logged models of those runs that no longer win say so."""
    client, losers = experiment.client, {run.id for run in runs if not (run.winner or run.deleted)}

    def attempt() -> None:
        token, former = None, []
        while True:
            page = client.search_logged_models([experiment.id], "tags.stage = 'winner'", page_token=token)
            former += [model.model_id for model in page if model.source_run_id in losers]
            token = page.token
            if not token:
                break
        for model in former:
            client.set_logged_model_tags(model, {"stage": "former winner"})

    if losers:
        experiment.call(attempt)


def check_model_name(name: str | None) -> None:
    """Before the study runs, and not after."""
    if name is not None and not re.fullmatch(r"\w[\w .+@-]{0,199}", name):
        raise UserError(f"--register: '{name}' cannot name a model. Use letters, digits, spaces and any of _ - . + @")


def register(experiment: Experiment, run: RunRef, name: str, tags: Mapping[str, str], alias: str) -> str:
    """Make the run's model a version of the registered model, unless it is one already. Returns its address."""
    client = experiment.client

    def attempt() -> str:
        try:
            client.create_registered_model(name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        versions = client.search_model_versions(f"name = '{name}' and run_id = '{run.id}'")
        if not versions:
            model = _model_of(experiment, run)  # a run may have only the artifact
            if model:
                source = model.artifact_location
            else:
                source = f"{client.get_run(run.id).info.artifact_uri}/model"
            versions = [
                client.create_model_version(name, source, run.id, dict(tags), model_id=model and model.model_id)
            ]
        if alias:
            client.set_registered_model_alias(name, alias, versions[0].version)
        if alias:
            return f"models:/{name}@{alias}"
        return f"models:/{name}/{versions[0].version}"

    try:
        return experiment.call(attempt)
    except MlflowException as error:
        raise UserError(f"MLflow did not register '{name}': {error.message} The study's results are kept.") from None
