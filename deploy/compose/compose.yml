# A trial on one machine. Ports are published on loopback only, since the brokers ask for no password.
#   export READ_TOKEN=$(openssl rand -hex 16) WRITE_TOKEN=$(openssl rand -hex 16) GRAFANA_PASSWORD=...
#   docker compose -f deploy/compose/compose.yml up --build
name: gridrisk
services:
  gridrisk:
    build: {context: ../.., dockerfile: deploy/Containerfile}
    restart: unless-stopped
    init: true
    cap_drop: [ALL]
    stop_grace_period: 20s
    ports: ["127.0.0.1:8750:8750"]
    secrets: [read-token, write-token]
    volumes:
      - ./gridrisk.toml:/etc/gridrisk/gridrisk.toml:ro
      - ../../daemon/gridrisk_daemon/demo/rts96.m:/grids/rts96.m:ro
      - gridrisk:/var/lib/gridrisk
  kafka:
    image: apache/kafka:3.9.0
    ports: ["127.0.0.1:9092:19092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:9092,OUTSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:9092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
  mosquitto:
    image: eclipse-mosquitto:2
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro", "mosquitto:/mosquitto/data"]
  prometheus:
    image: prom/prometheus:v3.1.0
    ports: ["127.0.0.1:9090:9090"]
    secrets: [read-token]
    volumes: ["../prometheus:/etc/prometheus:ro"]
  grafana:
    image: grafana/grafana:11.4.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose one}
    volumes:
      - ../grafana/datasource.yml:/etc/grafana/provisioning/datasources/gridrisk.yml:ro
      - ../grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/gridrisk.yml:ro
      - ../grafana/gridrisk.json:/var/lib/grafana/dashboards/gridrisk.json:ro
secrets:
  read-token: {environment: READ_TOKEN}
  write-token: {environment: WRITE_TOKEN}
volumes:
  gridrisk:
  kafka:
  mosquitto:
