# One image for every service. The base needs only Python 3.11+ with venv, and a shell.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS wheel
WORKDIR /source
COPY requirements/build.txt ./
RUN python3 -m venv /opt/build && /opt/build/bin/pip install --no-cache-dir --require-hashes -r build.txt
COPY . .
RUN /opt/build/bin/python -m hatchling build --target wheel

FROM ${BASE_IMAGE}
COPY requirements/runtime.txt /opt/
RUN python3 -m venv /opt/tertia \
 && /opt/tertia/bin/pip install --no-cache-dir --require-hashes -r /opt/runtime.txt
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --create-home tertia \
 && install -d -o tertia -g tertia -m 700 /state /access /srv/tertia /srv/tertia/broker \
    /srv/tertia/broker/access /srv/tertia/broker/access/agent \
    /srv/tertia/broker/access/coordinator /srv/tertia/broker/access/tso
COPY --from=wheel /source/dist /opt/dist
RUN /opt/tertia/bin/pip install --no-cache-dir --no-deps --no-index /opt/dist/*.whl

ENV PATH=/opt/tertia/bin:$PATH PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 MALLOC_ARENA_MAX=2 \
    TERTIA_STATE_DIR=/state
USER 10001
WORKDIR /home/tertia
CMD ["tertia", "--help"]
