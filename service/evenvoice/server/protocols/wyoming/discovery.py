"""Announce the Wyoming port by multicast DNS, where Home Assistant looks for it.

The `wyoming` library's own helper announces on every interface, whichever is served, and never withdraws a name.
"""

import logging
import re
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address

from zeroconf import Error, InterfaceChoice, ServiceInfo, Zeroconf

from evenvoice.errors import ConfigError
from evenvoice.presets import Seconds
from evenvoice.server.monitoring.logs import log

_TYPE = "_wyoming._tcp.local."
_MDNS = ("224.0.0.251", 5353)
_POLL: Seconds = 0.2
_MAX_HOSTNAME_CHARACTERS = 40  # The whole announced name must fit in a DNS label of 63 bytes.


@contextmanager
def announced(host: str, port: int) -> Iterator[None]:
    """Announce on the served interface only, and only once the port is open, since Home Assistant connects at once."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        *_, socket_address = socket.getaddrinfo(host, port, family)[0]
        served = ip_address(socket_address[0])
        address = _outward_address() if served.is_unspecified and served.version == 4 else str(served)
        if ip_address(address).is_unspecified:
            raise ConfigError(f"zeroconf cannot tell which address of {host} to announce. Give it as --wyoming-host.")
        zeroconf = Zeroconf(InterfaceChoice.All if served.is_unspecified else [address])
    except (OSError, RuntimeError) as error:
        raise ConfigError(f"zeroconf cannot announce {host} ({error}). Give an address as --wyoming-host.") from None
    machine = re.sub(r"[^A-Za-z0-9]+", "-", socket.gethostname())[:_MAX_HOSTNAME_CHARACTERS]
    name = f"evenvoice-{machine}-{port}"
    service = ServiceInfo(_TYPE, f"{name}.{_TYPE}", port, parsed_addresses=[address], server=f"{name}.local.")
    stopping = threading.Event()

    def register() -> None:
        while not _is_open(address, port):
            if stopping.wait(_POLL):
                return
        try:
            zeroconf.register_service(service, allow_name_change=True)
        except Error as error:
            log("cannot announce Wyoming", logging.ERROR, error=repr(error))
            return
        log("announced Wyoming", name=service.name, address=address)
        if served.is_loopback:
            log("only this machine can find and reach Wyoming; see --wyoming-host", logging.WARNING)

    registering = threading.Thread(target=register, daemon=True)
    registering.start()
    try:
        yield
    finally:
        stopping.set()
        registering.join()
        zeroconf.close()


def _outward_address() -> str:
    """The address of the interface by which multicast leaves. Connecting a datagram socket sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect(_MDNS)
        return str(probe.getsockname()[0])


def _is_open(address: str, port: int) -> bool:
    try:
        socket.create_connection((address, port), _POLL).close()
    except OSError:
        return False
    return True
