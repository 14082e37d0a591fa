# DATA is a folder that holds recipe.toml and its inputs. No port is published.
x-clearscene: &clearscene
  image: clearscene
  init: true
  user: "${OWNER:-1000:1000}"
  volumes:
    - "${DATA:?Set DATA to the absolute path of the folder with recipe.toml}:/data"

services:
  scheduler:
    <<: *clearscene
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    command: [dask, scheduler, --port, "8786", --dashboard-address, "127.0.0.1:8787"]

  worker:
    <<: *clearscene
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nthreads=2
      - --memory-limit=4GiB
      - --dashboard-address=127.0.0.1:0
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  job:
    <<: *clearscene
    command: [clearscene, run, /data/recipe.toml, --scheduler, "tcp://scheduler:8786"]
    depends_on: [scheduler, worker]
    environment:
      DASK_CLEARSCENE__CONNECT_TIMEOUT: 60s
