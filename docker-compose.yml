# First: python3 deploy/make_secrets.py. Systems go in ./systems, one folder each.

x-environment: &environment
  BIND_ADDRESS: 0.0.0.0
  DATAFLOW_HOME: /var/lib/dataflow
  DATAFLOW_SYSTEMS: /opt/dataflow/systems/*/system.yaml
  DATAFLOW_LEDGER_URL: postgresql://dataflow:${POSTGRES_PASSWORD:?run deploy/make_secrets.py}@postgres:5432/dataflow
  DATAFLOW_MLFLOW_URI: http://mlflow:5000
  DATAFLOW_MLFLOW_UI: http://127.0.0.1:5000
  DATAFLOW_ARTIFACTS: s3://dataflow
  DATAFLOW_SMTP_HOST: mail
  DATAFLOW_SMTP_PORT: "1025"
  DATAFLOW_SMTP_SECURITY: none
  DATAFLOW_MAIL_TO: team@example.com
  AWS_ENDPOINT_URL: http://s3:8333
  AWS_ACCESS_KEY_ID: dataflow
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?run deploy/make_secrets.py}
  AWS_DEFAULT_REGION: us-east-1
  AWS_EC2_METADATA_DISABLED: "true"
  MLFLOW_PORT: "5000"
  MLFLOW_BACKEND_STORE_URI: postgresql+psycopg2://dataflow:${POSTGRES_PASSWORD}@postgres:5432/dataflow_mlflow
  MLFLOW_SERVER_ALLOWED_HOSTS: mlflow:5000,127.0.0.1:5000,localhost:5000
  MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
  MLFLOW_DISABLE_TELEMETRY: "true"
  MLFLOW_MODEL_CATALOG_URI: ""
  AIRFLOW_HOME: /var/lib/dataflow/airflow
  AIRFLOW_ADMIN_PASSWORD: ${AIRFLOW_ADMIN_PASSWORD:?run deploy/make_secrets.py}
  AIRFLOW__API__PORT: "8080"
  AIRFLOW__API__BASE_URL: http://127.0.0.1:8080
  AIRFLOW__API_AUTH__JWT_SECRET: ${AIRFLOW_JWT_SECRET:?run deploy/make_secrets.py}
  AIRFLOW__CORE__DAGS_FOLDER: /opt/dataflow/dags
  AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
  AIRFLOW__CORE__FERNET_KEY: ${AIRFLOW_FERNET_KEY:?run deploy/make_secrets.py}
  AIRFLOW__CORE__HOSTNAME_CALLABLE: socket.gethostname
  AIRFLOW__CORE__LOAD_EXAMPLES: "false"
  AIRFLOW__CORE__PARALLELISM: "2"
  AIRFLOW__CORE__PLUGINS_FOLDER: /opt/dataflow/plugins
  AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE: /var/lib/dataflow/airflow/passwords.json
  AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg2://dataflow:${POSTGRES_PASSWORD}@postgres:5432/dataflow_airflow

x-health: &health
  interval: 20s
  timeout: 20s
  retries: 10

x-dataflow: &dataflow
  image: dataflow-mlops:local
  build: {context: ., dockerfile: deploy/Dockerfile}
  environment: *environment
  restart: unless-stopped
  volumes:
    - dataflow:/var/lib/dataflow
    - ./systems:/opt/dataflow/systems:ro
  depends_on:
    migrate: {condition: service_completed_successfully}

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: dataflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["postgres:/var/lib/postgresql/data"]
    ports: ["127.0.0.1:5432:5432"]
    healthcheck: {<<: *health, test: [CMD, pg_isready, -h, 127.0.0.1, -U, dataflow]}

  s3:
    image: chrislusf/seaweedfs:3.97
    command: [server, -s3, -ip=s3, -ip.bind=0.0.0.0, -master.volumeSizeLimitMB=1024]
    restart: unless-stopped
    environment:
      AWS_ACCESS_KEY_ID: dataflow
      AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY}
    volumes: ["s3:/data"]
    healthcheck: {<<: *health, test: [CMD, nc, -z, 127.0.0.1, "8333"]}

  mail:
    image: axllent/mailpit:v1.27
    restart: unless-stopped
    environment:
      MP_DISABLE_VERSION_CHECK: "true"
    ports: ["127.0.0.1:8025:8025"]
    healthcheck: {<<: *health, test: [CMD, /mailpit, readyz]}

  migrate:
    <<: *dataflow
    command: [migrate]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}
      s3: {condition: service_healthy}

  mlflow:
    <<: *dataflow
    command: [mlflow]
    ports: ["127.0.0.1:5000:5000"]
    healthcheck:
      <<: *health
      test: [CMD, /opt/dataflow/deploy/entrypoint.sh, answers, "http://127.0.0.1:5000/health"]

  api-server:
    <<: *dataflow
    command: [api-server]
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      <<: *health
      test: [CMD, /opt/dataflow/deploy/entrypoint.sh, answers, "http://127.0.0.1:8080/api/v2/monitor/health"]

  scheduler:
    <<: *dataflow
    command: [scheduler]
    depends_on:
      api-server: {condition: service_healthy}
      mlflow: {condition: service_healthy}
      mail: {condition: service_healthy}
    healthcheck: {<<: *health, test: [CMD, airflow, jobs, check, --job-type, SchedulerJob]}

  dag-processor:
    <<: *dataflow
    command: [dag-processor]
    healthcheck: {<<: *health, test: [CMD, airflow, jobs, check, --job-type, DagProcessorJob]}

  triggerer:
    <<: *dataflow
    command: [triggerer]
    healthcheck: {<<: *health, test: [CMD, airflow, jobs, check, --job-type, TriggererJob]}

volumes:
  dataflow:
  postgres:
  s3:
