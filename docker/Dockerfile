# Build from the project's root: docker build -f docker/Dockerfile -t evenvoice .
# BASE may be any Debian-like image with Python 3.11 or later, its venv module and libstdc++.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
# For a build with no network, put wheels in wheels/ and pass "--no-index --find-links /src/wheels".
ARG PIP_OPTIONS=""
COPY . /src
# hadolint ignore=DL3013,SC2086
RUN python3 -m venv /opt/evenvoice \
    && /opt/evenvoice/bin/pip install --no-cache-dir ${PIP_OPTIONS} -c /src/docker/constraints.txt "/src[pocketsphinx]" \
    && /opt/evenvoice/bin/pip uninstall --yes pip \
    && cp /src/docker/launch.py /opt/evenvoice/ \
    && /opt/evenvoice/bin/python /opt/evenvoice/launch.py --compile-kernels

FROM ${BASE}
COPY --from=build /opt/evenvoice /opt/evenvoice
# Docker kills a container 10 s after SIGTERM, and streams and then uploads each get the drain timeout.
ENV PATH=/opt/evenvoice/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    EVENVOICE_DRAIN_TIMEOUT=4 \
    EVENVOICE_HOST=0.0.0.0 \
    EVENVOICE_PORT=8000
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=3s --start-period=5s CMD ["python", "/opt/evenvoice/launch.py", "--check-health"]
ENTRYPOINT ["python", "/opt/evenvoice/launch.py"]
CMD ["serve"]
