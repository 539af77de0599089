# One image for every service. The base needs only Python 3.11+ with venv, and a shell.
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

ENV PATH=/opt/tertia/bin:$PATH PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 MALLOC_ARENA_MAX=2 \
    TERTIA_STATE_DIR=/state
CMD ["tertia", "--help"]

# A new volume takes its owner from the folder that it is mounted on.
COPY requirements/runtime.txt /opt/
RUN useradd --uid 10001 --create-home tertia \
 && install -d -o tertia -g tertia -m 700 /state /access /srv/tertia /srv/tertia/broker \
    /srv/tertia/broker/access /srv/tertia/broker/access/agent \
    /srv/tertia/broker/access/coordinator /srv/tertia/broker/access/tso \
 && python3 -m venv /opt/tertia \
 && /opt/tertia/bin/pip install --no-cache-dir --require-hashes -r /opt/runtime.txt

COPY . /opt/source
RUN pip install --no-cache-dir --require-hashes --target /tmp/build -r /opt/source/requirements/build.txt \
 && PYTHONPATH=/tmp/build pip install --no-cache-dir --no-deps --no-build-isolation /opt/source \
 && rm -rf /tmp/build

USER 10001
