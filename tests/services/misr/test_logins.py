import asyncio

import pytest

from common.bus.accounts import LoginRequest
from common.model.diagnostics import DiagnosticError
from services.misr import passwords


@pytest.fixture
def stored(monkeypatch):
    monkeypatch.setattr(passwords, "COST", (16, 1, 1))
    return passwords.hash_password("rêver")


@pytest.fixture
def hashed(monkeypatch):
    """The passwords that have been hashed."""
    seen, original = [], passwords.verify_password

    def matches(password, stored):
        seen.append(password)
        return original(password, stored)

    monkeypatch.setattr(passwords, "verify_password", matches)
    return seen


def test_a_hash_is_salted_and_ignores_how_accents_are_composed(stored):
    assert stored.startswith("scrypt$") and stored != passwords.hash_password("rêver")
    assert passwords.verify_password("re\u0302ver", stored)
    assert not passwords.verify_password("rever", stored)


def test_a_crowd_with_one_password_costs_one_hash_until_the_password_changes(stored, hashed):
    async def scenario():
        desk, login = passwords.LoginThrottle(), LoginRequest("ann", "rêver", "here")
        assert all(await asyncio.gather(*[desk.check(login, stored) for _ in range(250)]))
        assert hashed == ["rêver"]
        assert not await desk.check(login, passwords.hash_password("new"))

    asyncio.run(scenario())


def test_each_failure_after_the_first_few_waits_longer(stored):
    pauses = []

    async def sleep(seconds):
        pauses.append(seconds)

    async def scenario():
        desk = passwords.LoginThrottle(sleep)
        for number in range(8):
            assert not await desk.check(LoginRequest("ann", str(number), "here"), stored)
        assert await desk.check(LoginRequest("ann", "rêver", "here"), stored)
        assert not await desk.check(LoginRequest("ann", "slip", "here"), stored)

    asyncio.run(scenario())
    assert pauses == [0.25, 0.5, 1, 2, 2, 2]


def test_many_wrong_passwords_hold_up_nobody_else(stored, hashed):
    async def scenario():
        paused = asyncio.Event()

        async def sleep(_seconds):
            paused.set()
            await asyncio.Future()

        desk = passwords.LoginThrottle(sleep)
        assert await desk.check(LoginRequest("ann", "rêver", "here"), stored)
        wrong = [
            desk.check(LoginRequest("ann", str(number), "here"), stored) for number in range(200)
        ]
        tasks = list(map(asyncio.create_task, wrong))
        await paused.wait()
        for name, address in (("ann", "here"), ("ann", "there"), ("bob", "here")):
            assert await desk.check(LoginRequest(name, "rêver", address), stored)
        turned_away = [task for task in tasks if task.done() and task.exception()]
        assert len(turned_away) == 200 - passwords.FREE_FAILURES - passwords.MAX_WAITING_LOGINS
        assert isinstance(turned_away[0].exception(), DiagnosticError)

    asyncio.run(scenario())
    assert len(hashed) == 3 + passwords.FREE_FAILURES
