FROM python:3.12-slim-bookworm

WORKDIR /opt/dataflow
COPY requirements.lock ./
RUN pip install --no-cache-dir "$(grep '^uv==' requirements.lock)"
COPY pyproject.toml README.md LICENSE ./
COPY dataflow_core dataflow_core
COPY operators operators
COPY dags dags
COPY plugins plugins
RUN uv pip install --system --no-cache --compile-bytecode --constraint requirements.lock \
        ".[airflow,postgres,s3,dask]" \
    && useradd --uid 50000 --create-home dataflow \
    && install -d -o dataflow -g dataflow /var/lib/dataflow
COPY deploy/entrypoint.sh deploy/entrypoint.sh

USER dataflow
ENV NUMBA_CACHE_DIR=/var/lib/dataflow/numba
ENTRYPOINT ["/opt/dataflow/deploy/entrypoint.sh"]
