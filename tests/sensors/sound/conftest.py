import pytest

from tests.sensors.sound.bedroom import breathing, frames_of, room


@pytest.fixture(scope="package")
def snores():
    """A healthy snorer without the room. It is shared, so copy it before changing it."""
    sound = breathing()
    sound.flags.writeable = False
    return sound


@pytest.fixture(scope="package")
def healthy(snores):
    return frames_of(snores + room())
