"""The guard in conftest.py. Only audit events are raised here: no socket is opened."""

import sys

import pytest


@pytest.mark.parametrize(
    "event",
    [("socket.getaddrinfo", "host.invalid", 80, 0, 0, 0), ("socket.connect", None, ("host.invalid", 80))],
)
def test_other_hosts_are_refused_and_remembered(event, refused_hosts):
    with pytest.raises(OSError, match="may not use the network"):
        sys.audit(*event)
    assert refused_hosts.pop() == "host.invalid"


@pytest.mark.parametrize("address", [("127.0.0.1", 80), ("::1", 80, 0, 0), ("localhost", 80), "a/unix/socket"])
def test_loopback_is_let_through(address, refused_hosts):
    sys.audit("socket.connect", None, address)
    assert not refused_hosts
