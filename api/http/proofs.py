"""Routes that prove what the ledger holds."""

from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Path, Response

from api.http import models
from api.http.dependencies import SnapshotAsOf, TheService
from api.http.queries import AtPosition
from ledger.events.administrative import MeasurementsImported
from ledger.integrity.checkpoints import make_checkpoint
from ledger.integrity.proofs import inclusion_document
from ledger.store.source_files import full_hash, kept_file

router = APIRouter()


@router.get("/checkpoint")
def checkpoint(service: TheService, snapshot: SnapshotAsOf) -> models.Checkpoint:
    """A signed statement of the ledger's size and root hash, to keep elsewhere."""
    signed = make_checkpoint(service.book, snapshot.position)
    return models.Checkpoint(size=signed.size, root=signed.root.hex(), note=signed.note)


@router.get("/proofs/{position}", response_model=models.Proof)
def proof(service: TheService, snapshot: SnapshotAsOf, position: AtPosition) -> Any:
    """A proof that one event is in the ledger. `gaugebook check-proof` checks it, and it shows no other event."""
    return inclusion_document(snapshot.log, position, make_checkpoint(service.book, snapshot.position))


@router.get(
    "/sources/{sha256}",
    response_class=Response,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
def source(snapshot: SnapshotAsOf, sha256: Annotated[str, Path(pattern="^[0-9a-f]{8,64}$")]) -> Response:
    """An imported file, byte for byte."""
    digest = full_hash(snapshot.log, sha256, snapshot.position)
    file_name = snapshot.log.read(MeasurementsImported, snapshot.position, digest)[0].file or digest
    disposition = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(file_name, safe='')}"}
    return Response(
        kept_file(snapshot.log, digest), media_type="application/octet-stream", headers=disposition
    )
