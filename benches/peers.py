"""Proxies that log nothing, each on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from lab import Lab
from servers import Server, free_port, port_of, redis_server


@dataclass(frozen=True)
class Forwarder:
    """A line of the configuration that has `{password}` is left out when there is none."""

    command: tuple[str, ...]
    configuration: str

    @contextmanager
    def __call__(self, lab: Lab) -> Iterator[Server]:
        with redis_server(lab) as backend, port_of(lab, backend) as port:
            server = Server(lab)
            # Envoy tells the format by the name, and the others do not mind.
            config = server.dir / "config.yaml"
            blanks = {
                "config": config,
                "port": server.port,
                "backend": port,
                "stats": free_port(),
                "password": server.password,
                "tools": lab.tools,
            }
            lines = self.configuration.splitlines(keepends=True)
            kept = (
                line for line in lines if server.password or "{password}" not in line
            )
            config.write_text("".join(kept).format(**blanks))
            server.command = [arg.format(**blanks) for arg in self.command]
            with server.running():
                yield server


twemproxy = Forwarder(
    (
        "nutcracker",
        "--conf-file={config}",
        "--stats-addr=127.0.0.1",
        "--stats-port={stats}",
    ),
    """\
pool:
  listen: 127.0.0.1:{port}
  redis: true
  redis_auth: {password}
  preconnect: true
  servers:
    - 127.0.0.1:{backend}:1
""",
)

haproxy = Forwarder(
    ("haproxy", "-db", "-f", "{config}"),
    """\
global
  maxconn 1000
  nbthread 1
listen redis
  mode tcp
  bind 127.0.0.1:{port}
  timeout connect 5s
  timeout client 1h
  timeout server 1h
  server backend 127.0.0.1:{backend}
""",
)

envoy = Forwarder(
    (
        "{tools}/envoy/envoy/_bin/envoy",
        "--concurrency",
        "1",
        "--disable-hot-restart",
        "--config-path",
        "{config}",
    ),
    """\
static_resources:
  listeners:
    - address:
        socket_address: {{address: 127.0.0.1, port_value: {port}}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.redis_proxy
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
                stat_prefix: redis
                settings: {{op_timeout: 60s}}
                prefix_routes: {{catch_all_route: {{cluster: backend}}}}
                downstream_auth_passwords: [{{inline_string: {password}}}]
  clusters:
    - name: backend
      connect_timeout: 5s
      typed_extension_protocol_options:
        envoy.filters.network.redis_proxy:
          "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProtocolOptions
          auth_password: {{inline_string: {password}}}
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {{address: 127.0.0.1, port_value: {backend}}}
""",
)
