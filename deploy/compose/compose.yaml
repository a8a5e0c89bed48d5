name: hemoserve

x-hardened: &hardened
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  server:
    <<: *hardened
    build: ../..
    environment:
      HEMO_TLS_CERT: /run/secrets/tls.crt
      HEMO_TLS_KEY: /run/secrets/tls.key
      HEMO_TOKEN_FILE: /run/secrets/tokens
      HEMO_METRICS_PORT: "9464"
    volumes:
      # The folder is mounted, since a mounted file would not show its replacement.
      - ./secrets:/run/secrets:ro
      - ./models:/models:ro
    stop_grace_period: 30s
    deploy:
      replicas: 2
      resources:
        limits: {cpus: "1", memory: 1G}

  balancer:
    <<: *hardened
    image: docker.io/library/nginx:1.28-alpine
    user: "101:101"
    ports: ["50051:50051"]
    ulimits: {nofile: 16384}
    volumes:
      - ./nginx.conf:/etc/nginx/nginx.conf:ro
    depends_on:
      server: {condition: service_healthy}
