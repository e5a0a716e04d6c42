import pytest


def test_keys_are_private_and_never_overwritten(run, tmp_path):
    run("keys")
    assert (tmp_path / "bus.keys").stat().st_mode & 0o777 == 0o600
    assert "exists" in run("keys", status=2)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("status", 3, "No fleet is running"),
        ("stop", 0, "No fleet is running"),
        ("scale", 2, "give --piq, --mire or both"),
        ("proxy --target host:0", 2, "--target: a port is"),
    ],
)
def test_a_command_that_cannot_act_says_why(run, line, status, message):
    assert message in run(line, status=status)
