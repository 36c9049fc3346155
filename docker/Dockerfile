# From the repository's root:
#   docker build -f docker/Dockerfile --target cpu -t tacet:cpu .
#   docker build -f docker/Dockerfile --target cuda --build-arg CUDA=cu126 -t tacet:cu126 .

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
RUN pip install -c /src/constraints.txt "/src[cluster,mlflow,s3]"
USER tacet
WORKDIR /home/tacet
CMD ["tacet", "--help"]

# torch brings its own CUDA libraries; the host gives only the driver. docs/operating.md says which
# cards and drivers each build needs.
FROM base AS cuda
ARG CUDA=cu130
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
# Under compute.compile, Triton builds its launchers with a C compiler, and torch its CPU kernels
# with a C++ one.
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*
# torch by name from its own index, and then what it depends on. The second step keeps this build,
# as a version such as 2.13.0+cu126 satisfies the constraint.
RUN pip install -c /src/constraints.txt --no-deps --index-url https://download.pytorch.org/whl/${CUDA} torch \
    && pip install -c /src/constraints.txt torch
COPY . /src
RUN pip install -c /src/constraints.txt "/src[cluster,mlflow,s3]"
USER tacet
WORKDIR /home/tacet
CMD ["tacet", "--help"]
