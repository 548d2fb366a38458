import pytest

from jaxcos import cli


@pytest.fixture
def run(capsys, monkeypatch):
    """Runs a command in this process, so that it shares programs with other tests."""
    monkeypatch.setattr(cli, "configure_jax", lambda: None)

    def run(*words):
        return cli.main([str(word) for word in words]), *capsys.readouterr()

    return run
