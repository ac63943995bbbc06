# etcd, three nodes and Prometheus on one machine. ops/docker/up builds the images and starts it.
version: "3.7"

x-node: &node
  image: ${SURETY_IMAGE:-surety}
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on: [etcd]
  networks: [default, control]

services:
  etcd:
    image: ${BASE:-surety-base}
    restart: unless-stopped
    command: >
      etcd --data-dir /var/lib/etcd/surety --auto-compaction-retention 1h
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://etcd:2379
    user: etcd
    volumes: ["etcd:/var/lib/etcd"]
    # Whoever can read etcd has the cluster's key, so only the nodes reach it.
    networks: [control]

  node1:
    <<: *node
    command: serve --config /etc/surety/node.toml --etcd http://etcd:2379 --http 0.0.0.0:7421 --advertise node1:7420 --init
    volumes: ["node1:/var/lib/surety"]
  node2:
    <<: *node
    command: serve --config /etc/surety/node.toml --http 0.0.0.0:7421 --advertise node2:7420 --join /var/lib/ticket/ticket
    volumes: ["node2:/var/lib/surety", "ticket2:/var/lib/ticket"]
  node3:
    <<: *node
    command: serve --config /etc/surety/node.toml --http 0.0.0.0:7421 --advertise node3:7420 --join /var/lib/ticket/ticket
    volumes: ["node3:/var/lib/surety", "ticket3:/var/lib/ticket"]

  prometheus:
    image: ${BASE:-surety-base}
    restart: unless-stopped
    command: prometheus --config.file /etc/surety/prometheus.yml --storage.tsdb.path /var/lib/prometheus/metrics2
    user: prometheus
    ports: ["127.0.0.1:${PROMETHEUS_PORT-9090}:9090"]
    volumes:
      - ./prometheus.yml:/etc/surety/prometheus.yml:ro
      - ../monitoring/alerts.yml:/etc/surety/alerts.yml:ro
      - prometheus:/var/lib/prometheus

  # A tenant's device, for `docker-compose run client COMMAND`.
  client:
    image: ${SURETY_IMAGE:-surety}
    profiles: [client]
    environment: {SURETY_HOME: /var/lib/surety/home}
    volumes: ["client:/var/lib/surety"]

networks:
  control: {internal: true}

volumes: {etcd: {}, node1: {}, node2: {}, node3: {}, ticket2: {}, ticket3: {}, prometheus: {}, client: {}}
