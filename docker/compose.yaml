# Set POSTGRES_PASSWORD and P300LIT_DATA (a folder of recordings), then see docs/clusters.md.
name: p300lit

include:
  - {path: study.yaml, project_directory: ..}

x-p300lit: &p300lit
  image: p300lit
  pull_policy: never
  init: true

x-checks: &checks {interval: 10s, timeout: 10s, retries: 12, start_period: 30s}

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: p300lit
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set a password}
    volumes: [postgres:/var/lib/postgresql/data, ./databases.sql:/docker-entrypoint-initdb.d/databases.sql:ro]
    ports: ["127.0.0.1:5432:5432"]
    healthcheck:
      <<: *checks
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432", --username, p300lit, --dbname, mlflow]

  mlflow:
    <<: *p300lit
    build: {context: .., dockerfile: docker/Dockerfile}  # for all services, since Compose may refuse to build a tag twice
    restart: unless-stopped
    command: [mlflow, server, --host, 0.0.0.0, --port, "5000", --workers, "1", --artifacts-destination, /artifacts,
              --allowed-hosts, "mlflow:5000,localhost:5000,127.0.0.1:5000"]
    environment:
      MLFLOW_BACKEND_STORE_URI: postgresql+psycopg://p300lit@postgres:5432/mlflow
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      PGPASSWORD: ${POSTGRES_PASSWORD:?set a password}
    volumes: [artifacts:/artifacts]
    ports: ["127.0.0.1:5000:5000"]
    depends_on: {postgres: {condition: service_healthy}}
    healthcheck:
      <<: *checks
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:5000/health')"]

  scheduler:
    <<: *p300lit
    restart: unless-stopped
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    ports: ["127.0.0.1:8786:8786"]
    healthcheck:
      <<: *checks
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8786), 5)"]

  worker:
    <<: *p300lit
    restart: unless-stopped
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, "0", --no-nanny, --no-dashboard,
              --dashboard-address, "127.0.0.1:8790"]
    volumes: [workspace:/workspace]
    depends_on: {scheduler: {condition: service_healthy}}
    deploy: {replicas: 2}
    healthcheck:
      <<: *checks
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8790/health')"]

volumes: {postgres: {}, artifacts: {}, workspace: {}}
