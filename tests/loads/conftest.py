import pytest


@pytest.fixture(autouse=True)
def warned(recwarn):
    """A function that gives the warnings since its last call. Many files here draw one."""

    def taken():
        text = "\n".join(str(w.message) for w in recwarn if w.category is UserWarning)
        recwarn.clear()
        return text

    return taken
