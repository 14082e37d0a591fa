# From the top of the checkout: docker build -f deploy/docker/Dockerfile -t clearscene .
FROM python:3.12-slim

# Rasterio's wheels bundle GDAL, but not Expat.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /opt/clearscene/
COPY src /opt/clearscene/src
RUN pip install --no-cache-dir "/opt/clearscene[s3]"

# Any user id can then run the image, so that outputs belong to whoever owns the data.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib USER=clearscene
USER 1000:1000
WORKDIR /data
CMD ["clearscene", "--help"]
