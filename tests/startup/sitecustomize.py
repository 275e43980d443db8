"""Runs at the start of every Python process of the tests, Airflow's and MLflow's too."""

import gc
import ipaddress
import socket

_connect = socket.socket.connect


def connect_on_loopback(self, address):
    host = address[0] if isinstance(address, tuple) else "localhost"
    assert host == "localhost" or ipaddress.ip_address(host).is_loopback, f"called {address}"
    return _connect(self, address)


socket.socket.connect = connect_on_loopback
# A quarter of the time that these libraries take to import goes to the collector.
gc.set_threshold(50_000, 20)
