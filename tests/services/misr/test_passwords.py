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

    def verify(password, stored):
        seen.append(password)
        return original(password, stored)

    monkeypatch.setattr(passwords, "verify_password", verify)
    return seen


def test_a_hash_is_salted_and_ignores_how_accents_are_composed(stored):
    assert stored.startswith("scrypt$") and stored != passwords.hash_password("rêver")
    assert passwords.verify_password("re\u0302ver", stored)
    assert not passwords.verify_password("rever", stored)


def test_a_crowd_with_one_password_costs_one_hash_until_the_password_changes(stored, hashed):
    async def scenario():
        throttle, login = passwords.LoginThrottle(), LoginRequest("ann", "rêver", "here")
        assert all(await asyncio.gather(*[throttle.check(login, stored) for _ in range(250)]))
        assert hashed == ["rêver"]
        assert not await throttle.check(login, passwords.hash_password("new"))

    asyncio.run(scenario())


def test_each_failure_after_the_first_few_waits_longer(stored):
    pauses = []

    async def sleep(seconds):
        pauses.append(seconds)

    async def scenario():
        throttle = passwords.LoginThrottle(sleep)
        for number in range(8):
            assert not await throttle.check(LoginRequest("ann", str(number), "here"), stored)
        assert await throttle.check(LoginRequest("ann", "rêver", "here"), stored)
        assert not await throttle.check(LoginRequest("ann", "slip", "here"), stored)

    asyncio.run(scenario())
    assert pauses == [0.25, 0.5, 1, 2, 2, 2]


def test_many_wrong_passwords_hold_up_nobody_else(stored, hashed):
    async def scenario():
        paused = asyncio.Event()

        async def sleep(_seconds):
            paused.set()
            await asyncio.Future()

        throttle = passwords.LoginThrottle(sleep)
        assert await throttle.check(LoginRequest("ann", "rêver", "here"), stored)
        wrong = [
            throttle.check(LoginRequest("ann", str(number), "here"), stored)
            for number in range(200)
        ]
        tasks = list(map(asyncio.create_task, wrong))
        await paused.wait()
        for name, address in (("ann", "here"), ("ann", "there"), ("bob", "here")):
            assert await throttle.check(LoginRequest(name, "rêver", address), stored)
        refused = [task for task in tasks if task.done() and task.exception()]
        assert len(refused) == 200 - passwords.FREE_FAILURES - passwords.MAX_WAITING_LOGINS
        assert isinstance(refused[0].exception(), DiagnosticError)

    asyncio.run(scenario())
    assert len(hashed) == 3 + passwords.FREE_FAILURES


def test_an_unknown_name_waits_as_if_it_were_hashed_and_is_throttled_too(hashed):
    pauses = []

    async def sleep(seconds):
        pauses.append(seconds)

    async def scenario():
        throttle = passwords.LoginThrottle(sleep)
        for number in range(4):
            assert not await throttle.check(LoginRequest("nobody", str(number), "here"), None)

    asyncio.run(scenario())
    assert (pauses, hashed) == ([0.1, 0.1, 0.1, 0.25, 0.1], [])
