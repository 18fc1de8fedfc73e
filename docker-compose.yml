# One host: Apache Kafka, PostgreSQL, two workers and the web pages. See docs/reference/deployment.md.
name: wesm-ledger

x-store: &store
  WESM_DB: postgresql://wesm@postgres:5432/ledger
  PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env} # not in the URL, so it needs no escaping

x-ledger: &ledger
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-patience: &patience
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 60s

x-worker: &worker
  <<: *ledger
  command: [wesm-kafka, run, --kafka, "kafka:19092", --monitor, "0.0.0.0:9464"]
  stop_grace_period: 2m # SIGTERM finishes the batch, or the run
  depends_on:
    kafka: { condition: service_healthy }
    postgres: { condition: service_healthy }
  healthcheck:
    <<: *patience
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]

services:
  kafka:
    image: apache/kafka:4.1.2
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INTERNAL://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false" # the workers make them, each with its own settings
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      <<: *patience
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/19092"]

  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: wesm
      POSTGRES_DB: ledger
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      <<: *patience
      # Over TCP, since the server that first sets the database up listens on its socket alone.
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432", --username, wesm, --dbname, ledger]

  # Each has a name of its own, by which it gets its partitions back at once after a restart.
  worker-1:
    <<: *worker
    environment: { <<: *store, WESM_WORKER: worker-1 }
    ports: ["127.0.0.1:9464:9464"]

  worker-2:
    <<: *worker
    environment: { <<: *store, WESM_WORKER: worker-2 }
    ports: ["127.0.0.1:9465:9464"]

  web:
    <<: *ledger
    command: [wesm-ledger, serve, --host, 0.0.0.0, --port, "8000"]
    environment: { <<: *store, WESM_TOKENS: /var/lib/wesm/tokens.jsonl }
    depends_on:
      worker-1: { condition: service_healthy } # a worker starts the ledger
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["tokens:/var/lib/wesm"]
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]

volumes:
  kafka:
  postgres:
  tokens:
