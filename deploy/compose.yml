# REDIS_PASSWORD=... docker compose -f deploy/compose.yml up --build
#
# Clients use 127.0.0.1:6380, and the dashboard is at http://127.0.0.1:3000.
# Redis publishes no port, so nothing bypasses the log.
name: aofmirror

services:
  redis:
    image: redis:8.2
    command: [redis-server, --appendonly, "yes", --requirepass, "${REDIS_PASSWORD:?choose a password}"]
    volumes: [redis:/data]
    networks: [backend]
    restart: unless-stopped

  aofmirror:
    image: aofmirror:0.1.0
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [serve, --backend=redis:6379]
    environment:
      AOFMIRROR_BACKEND_PASSWORD: ${REDIS_PASSWORD:?choose a password}
    ports: ["127.0.0.1:6380:6380"]
    volumes: [aofmirror:/data]
    networks: [backend, default]
    # Also stops the proxy first, while Redis can still answer what is in flight.
    depends_on: [redis]
    stop_grace_period: 30s
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/aofmirror.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasources.yml:/etc/grafana/provisioning/datasources/aofmirror.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/aofmirror.yml:ro
      - ../dashboards:/etc/dashboards:ro
    depends_on: [prometheus]
    restart: unless-stopped

networks:
  backend:
    internal: true

volumes:
  aofmirror:
  prometheus:
  redis:
