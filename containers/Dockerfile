# Build from the top of the checkout; see docs/containers.md.
# BASE is any Debian or Ubuntu with Python 3.12 or later in reach. A DOLFINx 0.11 in it is used.
ARG BASE=debian:trixie-slim

FROM ${BASE} AS core
# A CA bundle for pip, where a proxy makes one necessary.
ARG PIP_CERT
USER root
COPY . /opt/fem-eig
RUN VENV=/opt/venv EDITABLE=no PIP_NO_CACHE_DIR=1 bash /opt/fem-eig/.ci/setup \
    && rm -rf /var/lib/apt/lists/* /opt/fem-eig/build /opt/fem-eig/*.egg-info \
    && chmod -R a+rX /opt/fem-eig
# Some bases have a user 1000 already. The folders are open to all so that --user can name anyone.
RUN useradd --non-unique --uid 1000 --home-dir /home/fem --no-create-home fem \
    && install -d -m 1777 /home/fem /results
ENV PATH=/opt/venv/bin:${PATH} HOME=/home/fem
WORKDIR /results

FROM core AS lab
ARG PIP_CERT
RUN VENV=/opt/venv EDITABLE=no PIP_NO_CACHE_DIR=1 bash /opt/fem-eig/.ci/setup notebook \
    && rm -rf /opt/fem-eig/build /opt/fem-eig/*.egg-info /home/fem/.cache
USER fem
EXPOSE 8888
ENTRYPOINT ["sh", "/opt/fem-eig/containers/lab.sh"]
# All of the container's interfaces, or a published port could not reach it. The token stays on.
CMD ["--ip=0.0.0.0"]

FROM core AS cli
USER fem
ENTRYPOINT ["fem-eig"]
CMD ["--help"]
