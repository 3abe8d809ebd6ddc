# The command itself. It has a file of its own so that a relative P300LIT_DATA starts from the repository's root.
services:
  study:
    image: p300lit
    pull_policy: never
    init: true
    profiles: [study]
    entrypoint: [p300lit]
    environment:
      OPTUNA_STORAGE: postgresql+psycopg://p300lit@postgres:5432/optuna
      MLFLOW_TRACKING_URI: http://mlflow:5000
      PGPASSWORD: ${POSTGRES_PASSWORD:?set a password}
    volumes: [workspace:/workspace, "${P300LIT_DATA:?name the folder of recordings}:/data:ro"]
    depends_on: {mlflow: {condition: service_healthy}, worker: {condition: service_healthy}}
