import pytest

import jaxwowa as jw


@pytest.fixture(params=["native", "portable"])
def either_backend(request, monkeypatch):
    if request.param == "native" and jw.backend() != "native":
        pytest.skip("the compiled kernel is not available")
    monkeypatch.setenv("JAXWOWA_BACKEND", request.param)
