# An image for schedulers and workers, with the CPU's kernels compiled in. See docs/clusters.md.
#   docker build -f Containerfile -t dtl-dist .
#   docker build -f Containerfile -t dtl-dist-cuda --build-arg CUDA=cuda12 .
FROM debian:bookworm-slim

# cuda12 or cuda13. CuPy's packages bring the compiler, and the container's runtime brings the driver.
ARG CUDA=""
ARG EXTRAS="s3,geotiff,netcdf,vector,xlsx,mesh,plot,dashboard"
# 7 stands for every table without a mesh.
ARG DIMENSIONS="1,2,3,7"
# Kernels for the builder's own processor would be compiled again on any other. On Arm, give "generic".
ARG PROCESSOR="x86-64-v3"

RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates python3 python3-venv tini \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 1000 --create-home dtl

ENV PATH="/opt/dtl/bin:$PATH" NUMBA_CACHE_DIR=/opt/dtl/kernels NUMBA_CPU_NAME=$PROCESSOR NUMBA_CPU_FEATURES=""

COPY pyproject.toml README.md /src/
COPY dtl_dist /src/dtl_dist
RUN python3 -m venv /opt/dtl \
 && pip install --no-cache-dir "/src[$EXTRAS${CUDA:+,$CUDA}]" \
 && rm -r /src \
 && dtl compile --dimensions "$DIMENSIONS"

# By number, so that Kubernetes can tell that it is not root.
USER 1000:1000
WORKDIR /home/dtl
ENTRYPOINT ["tini", "-g", "--"]
CMD ["dtl", "--help"]
