# Lay this over compose.yaml to train and extract on the host's NVIDIA GPUs.
x-cuda: &cuda
  image: tacet:cuda
  build: {context: .., dockerfile: docker/Dockerfile, target: cuda}
  deploy:
    resources:
      reservations:
        devices: [{driver: nvidia, count: all, capabilities: [gpu]}]

services:
  worker: *cuda
  dask-worker: *cuda
