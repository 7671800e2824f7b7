# yoq compose up -d && curl localhost:8080
name: counter

x-python: &python
  image: python
  volumes: ["./app:/app:ro"]
  networks: [back]

services:
  proxy:
    image: nginx
    ports: ["8080:80"]
    volumes: ["./nginx.conf:/etc/nginx/nginx.conf:ro"]
    networks: [front]
    depends_on:
      api: { condition: service_healthy }
    healthcheck:
      test: curl -fsS localhost/health

  api:
    <<: *python
    command: python3 -u /app/counter.py serve
    deploy: { replicas: 2 }
    secrets: [greeting]
    networks: [front, back]
    depends_on:
      migrate: { condition: service_completed_successfully }
    restart: on-failure
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/localhost/8000"]

  redis:
    image: redis
    command: redis-server --appendonly yes --protected-mode no --dir /data
    volumes: ["data:/data"]
    networks: [back]
    healthcheck:
      test: [CMD, redis-cli, ping]

  migrate:
    <<: *python
    command: python3 /app/counter.py migrate
    depends_on:
      redis: { condition: service_healthy }

  report:
    <<: *python
    command: python3 /app/counter.py report
    x-yoq: { every: "${REPORT_EVERY:-1m}" }

networks: { front: {}, back: {} }
volumes: { data: {} }
secrets:
  greeting: { file: greeting.txt }
