"""Schemathesis, against the server's own specification. GAUGEBOOK_FUZZ_EXAMPLES makes the run longer."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.long
def test_no_request_gives_a_server_error_or_an_answer_outside_the_specification(traded, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(
        "[parameters]\n'query.from' = '2026-03-01'\n'path.name' = 'nobody'\n"
    )
    arguments = [
        *(Path(sys.executable).with_name("schemathesis"), "run", f"{traded.url}/api/v1/openapi.json"),
        *(
            "--header",
            f"Authorization: Bearer {traded.tokens['admin']}",
            "--seed",
            "1",
            "--phases",
            "fuzzing",
        ),
        *(
            "--checks",
            "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance",
        ),
        *("--max-examples", os.environ.get("GAUGEBOOK_FUZZ_EXAMPLES", "6"), "--generation-database", "none"),
        *("--suppress-health-check", "all", "--request-timeout", "120"),
    ]
    result = subprocess.run(
        arguments, cwd=tmp_path, capture_output=True, text=True, env=os.environ | {"NO_PROXY": "127.0.0.1"}
    )
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr
    print(result.stdout[-1500:])
