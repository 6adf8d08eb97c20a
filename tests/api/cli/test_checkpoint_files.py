import pytest


def test_a_checkpoint_is_written_to_a_new_file_only(depot):
    path = depot.folder / "kept.txt"
    assert depot.run("checkpoint", "--output", path).status == 0
    assert path.read_bytes() == depot.run("checkpoint").out.encode()
    assert "exists" in depot.refused("checkpoint", "--output", path)
    assert "Cannot write" in depot.refused("checkpoint", "--output", depot.folder / "none" / "kept.txt")


@pytest.mark.parametrize(
    ("printed_in", "read_as", "saved_in"),
    [
        ("utf-8", "cp437", "utf-16"),
        ("utf-8", "cp850", "utf-8"),
        ("utf-8", "cp1252", "utf-16"),
        ("cp1252", "cp437", "utf-16"),
        ("cp1252", "cp1252", "cp1252"),
        ("ascii", "ascii", "ascii"),
    ],
)
def test_a_checkpoint_that_powershell_has_recoded_verifies_and_an_altered_one_does_not(
    depot, printed_in, read_as, saved_in
):
    text = depot.run("checkpoint").out.encode(printed_in, "replace").decode(read_as).replace("\n", "\r\n")
    (path := depot.folder / "kept.txt").write_bytes(text.encode(saved_in))
    assert depot.json("verify", "--checkpoint", path)["grew_from"] == 1
    path.write_bytes(text.replace("\n1\r", "\n2\r").encode(saved_in))
    assert "signature does not match" in depot.run("verify", "--checkpoint", path).out
