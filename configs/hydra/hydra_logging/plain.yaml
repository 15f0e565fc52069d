# Hydra's own lines about a sweep, without switching on the logs of every library.
version: 1
disable_existing_loggers: false
handlers:
  console:
    class: logging.StreamHandler
    stream: ext://sys.stdout
loggers:
  hydra: {level: INFO, handlers: [console], propagate: false}
  hydra_plugins: {level: INFO, handlers: [console], propagate: false}
root: {level: WARNING}
