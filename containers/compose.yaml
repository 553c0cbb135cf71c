# From the top of the checkout, after `mkdir -p results`:
#   docker compose -f containers/compose.yaml run --rm cli solve lshape --plot modes.png
#   docker compose -f containers/compose.yaml run --rm mpi
#   docker compose -f containers/compose.yaml up lab

x-build: &build
  context: ..
  dockerfile: containers/Dockerfile
  args:
    BASE: ${BASE:-debian:trixie-slim}

x-service: &service
  user: ${FEM_EIG_USER:-1000:1000}
  shm_size: 1gb # Ranks talk through shared memory, of which Docker grants only 64 MB.
  volumes:
    - ../results:/results

services:
  cli:
    <<: *service
    image: fem-eig
    build: { <<: *build, target: cli }
  mpi:
    <<: *service
    image: fem-eig
    build: { <<: *build, target: cli }
    entrypoint: [mpirun, -n, "${RANKS:-2}"]
    command: [fem-eig, solve, box3d, --count, "10", --degree, "2"]
  lab:
    <<: *service
    image: fem-eig-lab
    build: { <<: *build, target: lab }
    ports:
      - 127.0.0.1:8888:8888
