# Two servers on one PostgreSQL, at ports 8081 and 8082 of this machine, and a transmitter that fails over between them.
# The transmitter sends to port 4000 of this machine, or to AIR_ADDRESS. Multicast does not leave Docker's own network.
#
#   export POSTGRES_PASSWORD=$(openssl rand -hex 16) LACECAST_WRITE_TOKEN=$(openssl rand -hex 32)
#   docker compose -f config/compose.yaml up --build
name: lacecast

x-server: &server
  build: ..
  restart: unless-stopped
  # Accepted writes get 20 s to commit.
  stop_grace_period: 30s
  depends_on:
    postgres:
      condition: service_healthy
  environment:
    LACECAST_DATABASE: postgres://lacecast@postgres/lacecast
    PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    LACECAST_WRITE_TOKEN: ${LACECAST_WRITE_TOKEN:?set LACECAST_WRITE_TOKEN}

services:
  one:
    <<: *server
    ports: ["127.0.0.1:8081:8080"]
  two:
    <<: *server
    ports: ["127.0.0.1:8082:8080"]
  transmitter:
    build: ..
    restart: unless-stopped
    depends_on: [one, two]
    command:
      - transmit
      - --name=compose
      - --server=http://one:8080,http://two:8080
      - --udp=${AIR_ADDRESS:-host.docker.internal:4000}
    extra_hosts: ["host.docker.internal:host-gateway"]
    # The image's check is for a server. `lacecast status` shows whether this is on air.
    healthcheck: { disable: true }
    read_only: true
    cap_drop: [ALL]
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: lacecast
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes: ["data:/var/lib/postgresql/data"]
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "lacecast"]
      interval: 2s
      retries: 30

volumes:
  data:
