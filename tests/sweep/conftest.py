import pytest

from jaxres._sweep import chunk


@pytest.fixture
def shot(monkeypatch):
    """Grows by whether each point was answered by shooting."""
    flags, solve = [], chunk.Task._solve

    def watched(*args):
        flags.extend((answers := solve(*args)).is_shot)
        return answers

    monkeypatch.setattr(chunk.Task, "_solve", watched)
    return flags
