"""The saved form of a plan: a ZIP archive of JSON, NumPy arrays and QPY circuits. No pickle."""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit.primitives import EstimatorPub, ObservablesArray, SamplerPub
from qiskit.quantum_info import SparseObservable

from .. import limits
from ..exceptions import KrausSeriesError
from . import records
from .records import STORED_NAMES, TAG, PlanRecord, Pub, SubmittedPub, bindings_for, from_stored
from .variants import Insertion, Variant

FORMAT = "qiskit-kraus-series plan"
VERSION = 4
_QPY_VERSION = 17
"""A version of QPY that every supported release of Qiskit reads."""

# Saved files hold these names and the records' field names: a change needs a migration.
_RECORDS: dict[str, type] = {
    "contents": PlanRecord,
    "receipt": SubmittedPub,
    "size": records.CircuitSize,
    "order": records.PubRecord,
    "forwarded": records.Forwarded,
    "expectations": records.Expectations,
    "outputs": records.Outputs,
    "part": records.Stage,
    "estimator_tally": records.EstimatorTally,
    "sampler_tally": records.SamplerTally,
    "samples": records.Samples,
}
_NAMES = {cls: name for name, cls in _RECORDS.items()}
_hints = cache(get_type_hints)


@dataclass(frozen=True, eq=False)
class StoredPlan:
    """The contents of a plan's file. The fields mirror the attributes of ``KrausSeriesPlan``."""

    record: PlanRecord
    jobs: Callable[[], list[list[Pub]]]
    job_ids: list[str | None]
    unanswered: dict[int, str]
    simulated: StoredPlan | None = None
    variants: dict[str | None, Variant] = field(default_factory=dict)


def save(path: str | os.PathLike[str], plan: StoredPlan) -> None:
    """Write a plan to a scratch file and rename it, so that a failure leaves an old file whole."""
    arrays: list[np.ndarray] = []
    own, circuits = _encode_plan(plan, arrays)
    document, members = {"format": FORMAT, "version": VERSION} | own, {"circuits.qpy": circuits}
    if plan.simulated is not None:
        document["simulated"], members["simulated.qpy"] = _encode_plan(plan.simulated, arrays)
    members["plan.json"] = json.dumps(document).encode()
    size = sum(map(len, members.values())) + sum(array.nbytes + 256 for array in arrays)
    _check_size(
        size,
        len(members["plan.json"]),
        "The plan",
        "Save it as several plans, of fewer times each.",
    )
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with scratch.open("wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, data in members.items():
                    archive.writestr(name, data)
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


def _encode_plan(plan: StoredPlan, arrays: list[np.ndarray]) -> tuple[dict[str, Any], bytes]:
    """Return a plan's JSON document and its QPY bytes, and append its arrays to ``arrays``.

    Circuits with sampled jumps are stored as variants, so what they share is written once.
    """
    whole: list[QuantumCircuit] = []
    shared: dict[int, tuple[int, QuantumCircuit]] = {}

    def number_of(circuit: QuantumCircuit) -> int:
        return shared.setdefault(id(circuit), (len(shared), circuit))[0]

    def describe(pub: Pub, sent: SubmittedPub) -> dict[str, Any]:
        variant = plan.variants.get(sent.tag)
        if variant is None or not variant.could_be(pub.circuit):
            whole.append(pub.circuit)
            return _describe_pub(pub)
        insertions = [[position, number_of(piece)] for position, piece in variant.insertions]
        return _describe_pub(pub) | {"base": number_of(variant.base), "insertions": insertions}

    pubs = [list(map(describe, *job)) for job in zip(plan.jobs(), plan.record.submitted)]
    document = {
        "job_ids": plan.job_ids,
        "unanswered": [plan.unanswered.get(index) for index in range(len(plan.job_ids))],
        "contents": _encode(plan.record, arrays),
        "pubs": _encode(pubs, arrays),
    }
    return document, _dump_circuits([*whole, *(circuit for _, circuit in shared.values())])


def _dump_circuits(originals: list[QuantumCircuit]) -> bytes:
    """Return the circuits as QPY, with their metadata reduced to what JSON can hold."""
    circuits = [circuit.copy() for circuit in originals]
    for circuit in circuits:
        circuit.metadata = _as_json(circuit.metadata)
    stream = io.BytesIO()
    try:
        if circuits:
            qpy.dump(circuits, stream, version=_QPY_VERSION)
    except qpy.QpyError as error:
        raise KrausSeriesError(
            f"QPY cannot store the plan's circuits ({error.message}). Store the plan with pickle."
        ) from error
    return stream.getvalue()


def _check_size(total: int, text: int, what: str, way_out: str) -> None:
    """Refuse a plan whose unpacked bytes, in ``total`` or as JSON ``text``, exceed the limits."""
    for size, limit, kind in (
        (total, limits.PLAN_BYTES, ""),
        (text, limits.PLAN_TEXT_BYTES, " of JSON"),
    ):
        if size > limit:
            raise KrausSeriesError(
                f"{what} holds {size:,} bytes{kind} when unpacked; the limit is {limit:,}. "
                + way_out
            )


def load(path: str | os.PathLike[str]) -> StoredPlan:
    """Read a saved plan, checking its size, version and types. Its circuits are parsed later."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise KrausSeriesError(f"Could not read {path}: {error.strerror}.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            total = sum(member.file_size for member in archive.infolist())
            text = archive.getinfo("plan.json").file_size
            _check_size(total, text, str(path), "save() writes no such file: check its source.")
            unread = {member.filename: member for member in archive.infolist()}

            def read(name: str) -> bytes:
                # Each member once, and no further than the size that was checked.
                with archive.open(member := unread.pop(name)) as stream:
                    return stream.read(member.file_size + 1)

            document = json.loads(read("plan.json"))
            if (
                document["format"] != FORMAT
                or type(document["version"]) is not int
                or document["version"] < 1
            ):
                raise ValueError("another format")
            if document["version"] > VERSION:
                raise KrausSeriesError(
                    f"{path} has format version {document['version']}, newer than the version "
                    f"{VERSION} that this release reads. Upgrade qiskit-kraus-series."
                )
            plan = _decode_plan(document, "circuits.qpy", read)
            if "simulated" in document:
                simulated = _decode_plan(document["simulated"], "simulated.qpy", read)
                plan = replace(plan, simulated=simulated)
    except KrausSeriesError:
        raise
    except Exception as error:
        # A damaged archive can fail in zipfile, zlib, json or numpy, each in several ways.
        raise KrausSeriesError(
            f"{path} is truncated, damaged or not a saved KrausSeriesPlan ({error}). Copy the "
            "file again, unchanged and in binary mode."
        ) from error
    return plan


def _decode_plan(
    document: dict[str, Any], circuits_name: str, read: Callable[[str], bytes]
) -> StoredPlan:
    """Rebuild a plan from its JSON document. ``read`` returns a member of the archive by name."""
    record = _decode(document["contents"], read)
    pubs = _decode(document["pubs"], read)
    job_ids = document["job_ids"]
    tags = document.get("unanswered", [None] * len(job_ids))
    _check_type(record, PlanRecord)
    _check_type(job_ids, list[str | None])
    _check_type(tags, list[str | None])
    job_sizes = [len(job) for job in record.submitted]
    if not len(job_ids) == len(tags) == len(pubs) or [len(job) for job in pubs] != job_sizes:
        raise ValueError("its lists of jobs differ in length")
    unanswered = {index: tag for index, tag in enumerate(tags) if tag is not None}
    jobs = SavedJobs(pubs, read(circuits_name), record)
    return StoredPlan(record, jobs, job_ids, unanswered, variants=jobs.variants)


def _check_type(value: Any, kind: Any) -> None:
    """Raise ``TypeError`` unless a decoded value and all its members match the annotation."""
    origin, inner = get_origin(kind) or kind, get_args(kind)
    if origin is UnionType:
        fitting = [k for k in inner if isinstance(value, (int, k) if k is float else k)]
        return _check_type(value, (fitting or inner)[0])
    if kind is not Any and not isinstance(value, (int, float) if kind is float else origin):
        raise TypeError(f"a {type(value).__name__} stands for a {origin.__name__}")
    if origin in (list, dict):
        for item in value if origin is list else value.values():
            _check_type(item, inner[-1])
    for name, hint in _hints(kind).items() if kind in _NAMES else ():
        _check_type(getattr(value, name), hint)
    return None


def _describe_pub(pub: Pub) -> dict[str, Any]:
    """Return a PUB's parameter values and observables as arrays and lists."""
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


@dataclass(frozen=True, eq=False)
class SavedJobs:
    """A callable that rebuilds the PUBs of each job of a saved plan.

    Circuits are parsed only when it is called, so that results can be reconstructed under any
    version of Qiskit. The call also fills in ``variants``, by tag.
    """

    descriptions: list[list[Any]]
    circuits: bytes
    record: PlanRecord
    variants: dict[str | None, Variant] = field(default_factory=dict)

    def __call__(self) -> list[list[Pub]]:
        try:
            circuits = qpy.load(io.BytesIO(self.circuits)) if self.circuits else []
            count = sum("base" not in own for job in self.descriptions for own in job)
            whole, shared = iter(circuits[:count]), circuits[count:]
            return [
                [
                    self._build(
                        self._from_variant(shared, own, sent) if "base" in own else next(whole),
                        own,
                        sent,
                    )
                    for own, sent in zip(*job)
                ]
                for job in zip(self.descriptions, self.record.submitted)
            ]
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # A panic in Qiskit's Rust code is no Exception.
            raise KrausSeriesError(
                f"This Qiskit cannot read the plan's circuits ({error}). Upgrade it to run them "
                "again; reconstruct works without them."
            ) from error

    def _from_variant(
        self, shared: list[QuantumCircuit], description: dict[str, Any], sent: SubmittedPub
    ) -> QuantumCircuit:
        insertions = [Insertion(place, shared[piece]) for place, piece in description["insertions"]]
        self.variants[sent.tag] = Variant(shared[description["base"]], insertions)
        circuit = self.variants[sent.tag].make()
        circuit.metadata = {TAG: sent.tag}
        return circuit

    def _build(
        self, circuit: QuantumCircuit, description: dict[str, Any], sent: SubmittedPub
    ) -> Pub:
        bindings = bindings_for(circuit, description["values"])
        if self.record.is_sampler:
            return SamplerPub(circuit, bindings, sent.setting)
        observables = [
            SparseObservable.from_sparse_list(list(map(tuple, terms)), circuit.num_qubits)
            for terms in description["observables"]
        ]
        array = ObservablesArray(observables, validate=False).reshape(description["shape"])
        return EstimatorPub(circuit, array, bindings, sent.setting)


def _as_json(value: Any) -> Any:
    """Return a value as JSON can hold it, with unknown objects turned into strings."""
    return json.loads(json.dumps(value, default=str, skipkeys=True))


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return a record or container as JSON data. Its arrays are appended to ``arrays``."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if type(value) in _NAMES and is_dataclass(value):
        members = {
            STORED_NAMES.get(own.name, own.name): _encode(getattr(value, own.name), arrays)
            for own in fields(value)
        }
        return {"record": _NAMES[type(value)], "fields": members}
    if isinstance(value, dict):
        return {"fields": {str(key): _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, (list, tuple)):
        return [_encode(item, arrays) for item in value]
    return _as_json(value.item() if isinstance(value, np.generic) else value)


def _decode(value: Any, read: Callable[[str], bytes]) -> Any:
    """Invert :func:`_encode`. ``read`` returns a member of the archive by name."""
    if isinstance(value, list):
        return [_decode(item, read) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.load(io.BytesIO(read(f"arrays/{value['array']}.npy")), allow_pickle=False)
    members = {key: _decode(item, read) for key, item in value["fields"].items()}
    return _RECORDS[value["record"]](**from_stored(members)) if "record" in value else members
