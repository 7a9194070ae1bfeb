"""The saved form of a plan: a ZIP archive of JSON, NumPy arrays and QPY circuits. No pickle."""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import qpy
from qiskit.primitives import BindingsArray, EstimatorPub, ObservablesArray, SamplerPub
from qiskit.quantum_info import SparseObservable

from ..exceptions import KrausSeriesError
from .from_estimator import EstimatorTally
from .recipes import Contents, Expectations, Forwarded, Order, Part, Samples
from .requests import Pub
from .results import Receipt
from .to_sampler import SamplerTally

FORMAT = "qiskit-kraus-series plan"
VERSION = 2
_QPY_VERSION = 17
"""Read by every Qiskit that this package admits."""

# Saved files hold these names and the records' field names: a change needs a migration.
_RECORDS: dict[str, type] = {
    "contents": Contents,
    "receipt": Receipt,
    "order": Order,
    "forwarded": Forwarded,
    "expectations": Expectations,
    "part": Part,
    "estimator_tally": EstimatorTally,
    "sampler_tally": SamplerTally,
    "samples": Samples,
}
_NAMES = {cls: name for name, cls in _RECORDS.items()}


def save(
    path: str | os.PathLike[str],
    contents: Contents,
    jobs: list[list[Pub]],
    job_ids: list[str | None],
) -> None:
    """Write beside the target and rename, so that a failure leaves an older file whole."""
    arrays: list[np.ndarray] = []
    document = {
        "format": FORMAT,
        "version": VERSION,
        "job_ids": job_ids,
        "contents": _encode(contents, arrays),
        "pubs": _encode([[_describe(pub) for pub in job] for job in jobs], arrays),
    }
    circuits = [pub.circuit.copy() for job in jobs for pub in job]
    for circuit in circuits:
        circuit.metadata = _plain(circuit.metadata)
    stream = io.BytesIO()
    if circuits:
        qpy.dump(circuits, stream, version=_QPY_VERSION)
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with scratch.open("wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("plan.json", json.dumps(document))
                archive.writestr("circuits.qpy", stream.getvalue())
                for index, array in enumerate(arrays):
                    with archive.open(f"arrays/{index}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise KrausSeriesError(
            f"Could not write {target}: {error.strerror}. Try another path."
        ) from error
    finally:
        scratch.unlink(missing_ok=True)


def load(
    path: str | os.PathLike[str],
) -> tuple[Contents, Callable[[], list[list[Pub]]], list[str | None]]:
    """The circuits are parsed only on demand, so that results open under any Qiskit."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise KrausSeriesError(f"Could not read {path}: {error.strerror}.") from error
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            document = json.loads(archive.read("plan.json"))
            if document["format"] != FORMAT:
                raise ValueError("another format")
            if document["version"] > VERSION:
                raise KrausSeriesError(
                    f"{path} has format version {document['version']}, newer than the version "
                    f"{VERSION} that this release reads. Upgrade qiskit-kraus-series."
                )
            contents, pubs = (_decode(document[key], archive) for key in ("contents", "pubs"))
            circuits = archive.read("circuits.qpy")
        if not len(document["job_ids"]) == len(pubs) == len(contents.receipts):
            raise ValueError("its lists of jobs differ in length")
    except KrausSeriesError:
        raise
    except Exception as error:
        # A damaged archive can fail in zipfile, zlib, json or numpy, each in several ways.
        raise KrausSeriesError(
            f"{path} is truncated, damaged or not a saved KrausSeriesPlan ({error}). Copy the "
            "file again, unchanged and in binary mode."
        ) from error
    return contents, lambda: _rebuild(pubs, circuits, contents), document["job_ids"]


def _describe(pub: Pub) -> dict[str, Any]:
    description = {"values": pub.parameter_values.as_array(pub.circuit.parameters)}
    if isinstance(pub, EstimatorPub):
        array = pub.observables.sparse_observables_array()
        description["shape"] = list(array.shape)
        description["observables"] = [
            [
                [letters, list(map(int, qubits)), value.real]
                for letters, qubits, value in o.to_sparse_list()
            ]
            for o in array.ravel()
        ]
    return description


def _rebuild(descriptions: list[list[Any]], data: bytes, contents: Contents) -> list[list[Pub]]:
    try:
        circuits = iter(qpy.load(io.BytesIO(data)) if data else [])
    except Exception as error:
        raise KrausSeriesError(
            f"This Qiskit cannot read the plan's circuits ({error}). Upgrade it to run them "
            "again; reconstruct works without them."
        ) from error

    def build(description: dict[str, Any], receipt: Receipt) -> Pub:
        circuit, values = next(circuits), description["values"]
        data = {tuple(circuit.parameters): values} if circuit.parameters else None
        bindings = BindingsArray(data, values.shape[:-1])
        if contents.is_sampler:
            return SamplerPub(circuit, bindings, receipt.setting)
        observables = [
            SparseObservable.from_sparse_list(list(map(tuple, terms)), circuit.num_qubits)
            for terms in description["observables"]
        ]
        array = ObservablesArray(observables, validate=False).reshape(description["shape"])
        return EstimatorPub(circuit, array, bindings, receipt.setting)

    return [list(map(build, *job)) for job in zip(descriptions, contents.receipts)]


def _plain(value: Any) -> Any:
    """A user's metadata as JSON can hold it."""
    return json.loads(json.dumps(value, default=str, skipkeys=True))


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if type(value) in _NAMES and is_dataclass(value):
        members = {
            field.name: _encode(getattr(value, field.name), arrays) for field in fields(value)
        }
        return {"record": _NAMES[type(value)], "fields": members}
    if isinstance(value, dict):
        return {"fields": {str(key): _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, (list, tuple)):
        return [_encode(item, arrays) for item in value]
    return _plain(value.item() if isinstance(value, np.generic) else value)


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.load(io.BytesIO(archive.read(f"arrays/{value['array']}.npy")), allow_pickle=False)
    members = {key: _decode(item, archive) for key, item in value["fields"].items()}
    return _RECORDS[value["record"]](**members) if "record" in value else members
