# From the repository's root:
#   docker build -f docker/Dockerfile --target cpu -t tacet:cpu .
#   docker build -f docker/Dockerfile --target cuda -t tacet:cuda .

FROM python:3.11-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_UI_STATIC_DIRECTORY=/tmp/prefect-ui \
    DO_NOT_TRACK=1
RUN useradd --create-home --uid 1000 tacet && install -d -o tacet /workspace
COPY constraints.txt /src/

FROM base AS cpu
RUN pip install -c /src/constraints.txt --no-deps --index-url https://download.pytorch.org/whl/cpu torch
COPY . /src
RUN pip install -c /src/constraints.txt "/src[cluster]"
USER tacet
WORKDIR /home/tacet
CMD ["tacet", "--help"]

# PyPI's torch for Linux brings its own CUDA libraries; the host gives only the driver.
FROM base AS cuda
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN pip install -c /src/constraints.txt torch
COPY . /src
RUN pip install -c /src/constraints.txt "/src[cluster]"
USER tacet
WORKDIR /home/tacet
CMD ["tacet", "--help"]
