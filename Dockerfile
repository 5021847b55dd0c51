FROM debian:12

WORKDIR /app
COPY requirements requirements
COPY scripts scripts
RUN PIP_NO_CACHE_DIR=1 scripts/install-fenics && apt-get clean && rm -rf /var/lib/apt/lists/*

COPY . .
RUN chmod -R a+rX /app && .venv/bin/python -m compileall -q replicate && install -d -m 1777 /out

# As process 1, Python would ignore the default SIGTERM.
STOPSIGNAL SIGINT
ENTRYPOINT ["/app/scripts/docker-entrypoint"]
