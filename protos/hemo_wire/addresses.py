"""What server and SDK agree on about addresses."""

import ipaddress

DEFAULT_PORT = 50051


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
