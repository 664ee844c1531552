import pytest

from benchmarks.sound_servers import PROGRAMS
from sound import sound_server_or_skip
from support import Server, free_port


class Restartable:
    """A service that tests may stop and start. One test's restart serves as the next test's first start."""

    key = "right"

    def __init__(self, folder):
        self._folder, self._port, self._server = folder, free_port(), None

    def running(self):
        """The service, which is started again on the same port if it has ended."""
        if self._server is None or self._server.process.poll() is not None:
            self.close()
            self._server = Server(self._folder, "--api-key", self.key, port=self._port)
            self._server.http.headers["X-API-Key"] = self.key
        return self._server

    def close(self):
        if self._server:
            self._server.__exit__(None)


@pytest.fixture(scope="module")
def restartable(tmp_path_factory):
    service = Restartable(tmp_path_factory.mktemp("restartable"))
    yield service
    service.close()


@pytest.fixture(params=list(PROGRAMS))
def pulse(request):
    with sound_server_or_skip(request.param) as env:
        yield env
