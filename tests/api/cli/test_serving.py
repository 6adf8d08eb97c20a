"""The exit statuses of the commands that run the service."""

from datetime import UTC, datetime, timedelta

from tests.api.nightly.test_nightly import settings, webhook  # noqa: F401


def test_nightly_fails_when_a_message_is_not_delivered(depot, webhook):  # noqa: F811
    today = datetime.now(UTC).date()
    dips = (f"{today - timedelta(days=n)} 00:00,A,{level_mm},15" for n, level_mm in ((3, 5000), (2, 4000)))
    depot.load("\n".join(["time,tank,level_mm,temperature_c", *dips]))
    settings(depot, webhook.settings)
    webhook.refusals = 100
    result = depot.run("nightly")
    assert result.status == 1
    assert "Not delivered" in result.out + result.err
    assert "Failed" not in result.out + result.err


def test_serve_refuses_a_folder_that_is_not_there(desk):
    assert not desk.book.exists()
    assert "There is no book" in desk.refused("serve", "--port", "0")
