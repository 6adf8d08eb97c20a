import base64
import hashlib
import json

from cryptography.hazmat.primitives.serialization import load_pem_private_key

from tests.books import run
from tests.ledger.rfc9162 import reference_root


def checked(desk, document, *options):
    return run("check-proof", desk.write("proof.json", json.dumps(document)), *options)


def test_a_checkpoint_is_a_signed_note_of_the_standard_root(depot):
    depot.many(5)
    text, signature_line = depot.run("checkpoint").out.split("\n\n")
    bodies = [body.encode() for (body,) in depot.sql("SELECT body FROM events ORDER BY position")]
    assert text.split("\n")[1:3] == ["7", base64.b64encode(reference_root(bodies)).decode()]
    key_file = depot.book / "signing-key.pem"
    assert key_file.stat().st_mode & 0o077 == 0
    public = load_pem_private_key(key_file.read_bytes(), None).public_key()
    dash, name, encoded = signature_line.split()
    signature = base64.b64decode(encoded)
    public.verify(signature[4:], f"{text}\n".encode())
    key_id = hashlib.sha256(name.encode() + b"\n\x01" + public.public_bytes_raw()).digest()[:4]
    assert (dash, signature[:4]) == ("—", key_id)


def test_a_checkpoint_survives_mail_but_no_edit(on_sqlite):
    note, document = on_sqlite.init().run("checkpoint").out, on_sqlite.json("checkpoint")
    file = on_sqlite.folder / "kept"
    for content, status in [
        (note.replace("\n", "\r\n").encode("utf-16"), 0),
        (f"{note}— a-witness AAAA\n".encode(), 0),
        (note.replace("\n1\n", "\n2\n").encode(), 1),
        (note.split("—")[0].encode(), 1),
        (json.dumps(document | {"size": 2}).encode(), 1),
        (b"", 2),
        (b"{}", 2),
        (b"\xff\x00", 2),
    ]:
        file.write_bytes(content)
        assert on_sqlite.run("verify", "--checkpoint", file).status == status, content


def test_a_named_key_is_never_made_by_accident(on_sqlite, monkeypatch):
    own, file = on_sqlite.init().json("key")["key"], on_sqlite.folder / "site.pem"
    monkeypatch.setenv("GAUGEBOOK_KEY_FILE", str(file))
    assert "does not exist" in on_sqlite.refused("checkpoint")
    assert on_sqlite.json("key")["key"] == on_sqlite.json("checkpoint")["key"] != own
    file.write_text("no key")
    assert "not an Ed25519 private key" in on_sqlite.refused("checkpoint")


def test_a_proof_shows_one_ticket_and_fails_if_anything_is_changed(depot, monkeypatch):
    depot.many(600, "TICKET-")
    proof, key = depot.json("proof", "meter_ticket", "TICKET-300"), depot.json("key")["key"]
    salts = {json.loads(body)["salt"] for (body,) in depot.sql("SELECT body FROM events")}
    assert len(salts) == 602
    monkeypatch.delenv("GAUGEBOOK_DATABASE_URL", raising=False)
    assert json.dumps(proof).count("TICKET-") == json.dumps(proof).count("TICKET-300")
    assert json.loads(checked(depot, proof, "--key", key, "--json").out)["event"]["ticket"] == "TICKET-300"
    assert checked(depot, proof, "--key", key[:-4] + "AAAA").status == 1
    for change in (
        {"event": proof["event"].replace('"mass_kg":1', '"mass_kg":2')},
        {"event": "[]"},
        {"path": proof["path"][1:]},
        {"path": [7]},
        {"checkpoint": proof["checkpoint"].replace("\n602\n", "\n601\n")},
        {"mass_kg": 2},
    ):
        assert checked(depot, proof | change).status == 1, change
    assert checked(depot, [proof]).status == 2


def test_growth_is_proven_from_an_earlier_checkpoint(depot):
    depot.many(300)
    earlier = depot.write("earlier", depot.run("checkpoint").out)
    depot.many(300, "later")
    proof = depot.json("growth-proof", earlier)
    assert "grew from 302 to 603 events" in checked(depot, proof).out
    assert checked(depot, proof | {"path": proof["path"][::-1]}).status == 1
    assert (
        depot.json("proof", "meter_ticket", "t5", "--checkpoint", earlier)["checkpoint"]
        == earlier.read_text()
    )
    assert "checkpoint ends at 302" in depot.refused(
        "proof", "meter_ticket", "later5", "--checkpoint", earlier
    )
