import pytest


@pytest.fixture
def write(tmp_path):
    """Saves text under a name, and gives its path."""

    def write(text, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return path

    return write
