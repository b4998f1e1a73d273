# From the checkout's root: docker build -f deploy/Dockerfile -t stormgrid:local .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY LICENSE README.md pyproject.toml ./
COPY catalogs catalogs
COPY stormgrid stormgrid
RUN python -m venv /opt/stormgrid && /opt/stormgrid/bin/pip install --no-cache-dir .

FROM python:3.11-slim-bookworm
# rasterio's wheels need libexpat, which slim images lack. Debian drops old versions, so no pin.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp stormgrid \
    && install --directory --owner stormgrid --group stormgrid /data
COPY --from=build /opt/stormgrid /opt/stormgrid
# Caches live under /tmp, so the image works under any user id and with a read-only root.
ENV PATH=/opt/stormgrid/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
CMD ["stormgrid", "--help"]
