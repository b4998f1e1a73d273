# A cluster on one machine; see docs/operations/deploy.md.
# Whoever reaches a Dask scheduler can run code on its workers, so no port is published.
name: stormgrid

x-container: &container
  image: stormgrid:local
  pull_policy: never
  user: "${STORMGRID_UID:-10001}:${STORMGRID_GID:-10001}"
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]

# Workers read and write for themselves, so they get the same folder and credentials as the run.
x-storage: &storage
  volumes:
    - type: bind
      source: "${STORMGRID_DATA:?Set STORMGRID_DATA to the absolute path of the pipeline folder}"
      target: /data
  environment: # each is passed on only if it is set
    - AWS_ACCESS_KEY_ID
    - AWS_SECRET_ACCESS_KEY
    - AWS_SESSION_TOKEN
    - AWS_REGION
    - AWS_DEFAULT_REGION
    - AWS_ENDPOINT_URL
    - AWS_NO_SIGN_REQUEST
    - AWS_PROFILE
    - AWS_CONFIG_FILE
    - AWS_SHARED_CREDENTIALS_FILE
    - STORMGRID_BUCKETS
    - STORMGRID_REQUESTS
    - STORMGRID_HTTP_TIMEOUT
    - STORMGRID_OUTAGE_SECONDS
    - STORMGRID_TILE_CACHE_MB
    - STORMGRID_WBD_URL
    - STORMGRID_NLDI_URL
    - GOOGLE_APPLICATION_CREDENTIALS
    - AZURE_STORAGE_ACCOUNT
    - AZURE_STORAGE_ACCOUNT_NAME
    - AZURE_STORAGE_ACCESS_KEY
    - AZURE_STORAGE_ACCOUNT_KEY
    - AZURE_STORAGE_SAS_TOKEN
    - AZURE_STORAGE_CONNECTION_STRING

services:
  scheduler:
    <<: *container
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:8787/health")
      interval: 5s
      start_period: 30s
    restart: unless-stopped

  worker:
    <<: [*container, *storage]
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nworkers=1
      - --nthreads=1
      - --memory-limit=2GiB
      - --no-dashboard
    deploy:
      replicas: 2
      resources:
        limits:
          memory: 2G
    depends_on:
      scheduler:
        condition: service_healthy
    restart: unless-stopped

  run:
    <<: [*container, *storage]
    profiles: [run] # `up` leaves it out
    command: [stormgrid, run, pipeline.toml, --scheduler, "tcp://scheduler:8786"]
    depends_on:
      scheduler:
        condition: service_healthy
