# `docker compose up` starts the broker, the coordinator, the TSO simulator and 10 example agents;
# `--scale agent=N` starts N. For sites of your own, see `tertia compose`. More in docs/deployment.md.

x-service: &service
  image: tertia
  pull_policy: never
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-client: &client
  <<: *service
  depends_on:
    broker: {condition: service_healthy}

x-api-environment: &api-environment
  TERTIA_NATS_URL: nats://broker:4222
  TERTIA_CREDENTIALS_DIR: /access
  TERTIA_HTTP_HOST: 0.0.0.0
  TERTIA_PUBLISHED_ON_LOOPBACK: "1"
  TERTIA_SUBMIT_TOKEN: ${TERTIA_SUBMIT_TOKEN:-}
  TERTIA_READ_TOKEN: ${TERTIA_READ_TOKEN:-}

# The process touches this file while it is well. A shell reads it, since Python would cost memory.
x-heartbeat: &heartbeat
  test: [CMD-SHELL, "find /tmp/healthy -newermt -20seconds | grep -q ."]
  start_period: 5m

services:
  # It makes every key at its first start, and leaves each role's credentials in that role's volume.
  broker:
    <<: *service
    build:
      context: .
      args:
        BASE_IMAGE: ${TERTIA_BASE_IMAGE:-python:3.12-slim}
    command: [tertia, broker, --host, 0.0.0.0]
    environment:
      TERTIA_STATE_DIR: /srv/tertia
      TERTIA_HEALTH_FILE: /tmp/healthy
      TERTIA_JOIN_TOKEN: ${TERTIA_JOIN_TOKEN:-}
    volumes:
      - broker:/srv/tertia
      - coordinator-access:/srv/tertia/broker/access/coordinator
      - tso-access:/srv/tertia/broker/access/tso
      - agent-access:/srv/tertia/broker/access/agent
    networks: [control, sites]
    healthcheck: {<<: *heartbeat, interval: 3s}

  coordinator:
    <<: *client
    command: [python, -m, tertia_coordinator]
    environment:
      <<: *api-environment
      TERTIA_PRINT_MESSAGES: "1"
      TERTIA_TSO_URL: http://tso-sim:8001
    ports: ["127.0.0.1:${TERTIA_COORDINATOR_PORT:-8000}:8000"]
    volumes: ["coordinator:/state", "coordinator-access:/access:ro"]
    networks: [control]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/readyz')
      interval: 10s
      start_period: 5m

  tso-sim:
    <<: *client
    command: [python, -m, tertia_tso]
    environment: *api-environment
    ports: ["127.0.0.1:${TERTIA_TSO_PORT:-8001}:8001"]
    volumes: ["tso:/state", "tso-access:/access:ro"]
    networks: [control]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8001/readyz')
      interval: 10s
      start_period: 5m

  # Each replica makes its own site and key in its own anonymous volume, and enrols with the join token.
  agent:
    <<: *client
    command: [python, -m, tertia.replica]
    deploy: {replicas: 10}
    environment:
      TERTIA_NATS_URL: nats://broker:4222
      TERTIA_CREDENTIALS_DIR: /access
      TERTIA_HEALTH_FILE: /tmp/healthy
    volumes: [/state, "agent-access:/access:ro"]
    networks: [sites]
    healthcheck: {<<: *heartbeat, interval: 15s}

# Agents reach the broker, and neither REST API nor the outside.
networks:
  control: {}
  sites: {internal: true}

volumes:
  broker: {}
  coordinator: {}
  coordinator-access: {}
  tso: {}
  tso-access: {}
  agent-access: {}
